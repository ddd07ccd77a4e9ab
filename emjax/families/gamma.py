"""Gamma components."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from emjax.constraints import positive
from emjax.core import numerics, parameters, scalar_priors
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.numerics.moments import Statistic
from emjax.core.optimize.newton import newton_in_bracket
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import POSITIVE
from emjax.families.common.exponential_family import ExponentialFamily, Totals
from emjax.families.common.saddlepoint import deviance, log_poisson, stirling_error
from emjax.families.common.spurious import accidents

_CURE = "Use fewer components, or pass prior=em.priors.Gamma() to the family"
ON_ONE_VALUE = Flaw("a component sits on one value, as in a constant column or on tied rows", _CURE)
ACCIDENT = Flaw("a component fits a few rows that happen to lie together inside another", _CURE)


class Spread(Statistic):
    """Σ 1, the mean x̄, and Σ (log x̄ - log x), which Σ log x would lose to rounding; ``(k, d)``."""

    count: Array
    mean: Array
    spread: Array

    def about(self, point: Array) -> Array:
        """Σ (t - 1 - log t) with t = x / ``point``, which at the mean is ``spread``."""
        return self.spread + self.count * deviance(self.mean, point)

    def __add__(self, other: "Spread") -> "Spread":
        count = self.count + other.count
        mean = numerics.divide(self.count * self.mean + other.count * other.mean, count, self.mean)
        return Spread(count, mean, self.about(mean) + other.about(mean))

    def __mul__(self, factor: Any) -> "Spread":
        return Spread(self.count * factor, self.mean, self.spread * factor)


class Gamma(ExponentialFamily):
    """Positive numbers in independent columns, p(x) = bᵃ xᵃ⁻¹ exp(-bx) / Γ(a).

    The parameters are a = ``shape (k, d)`` and b = ``rate (k, d)``. With S = Σ (log x̄ - log x),

        Q = N log p(x̄) - (a - 1) S,

    which is largest at b = a / x̄ and, by Newton's method, at log a - ψ(a) = S / N.

    Args:
        prior: an ``em.priors.Gamma`` on the rates, or None for maximum likelihood.
    """

    constraints = {"shape": positive, "rate": positive}
    location = "shape"
    prior_on = "rate"
    support = POSITIVE
    conjugate = scalar_priors.Gamma
    by_features = False

    def natural(self, params: Params) -> tuple[Array, Array]:
        shape, rate = params["shape"], params["rate"]
        return jnp.stack([-rate, shape - 1], axis=-1), gammaln(shape) - shape * jnp.log(rate)

    def sufficient(self, x: Array) -> Array:
        return jnp.stack([x, jnp.log(x)], axis=1)

    def log_density(self, params: Params, x: Array) -> Array:
        return (
            jnp.log(params["shape"]) - jnp.log(x) + log_poisson(params["shape"], params["rate"] * x)
        )

    def cancellation(self, params: Params) -> Array:
        shape = params["shape"]
        return shape * (1 + jnp.log1p(shape) + jnp.abs(jnp.log(self.expectation(params))))

    def kernel(self, params: Params) -> Kernel:
        kernel, centre = super().kernel(params), self.expectation(params)
        if not self.by_features:
            return _about(centre, kernel)

        def statistics(totals: Totals) -> Spread:
            mean = numerics.divide(totals.total[..., 0], totals.count, centre)
            return Spread(totals.count, mean, totals.count * jnp.log(mean) - totals.total[..., 1])

        return kernel._replace(statistics=statistics)

    def expected_log_prob(self, params: Params, stats: Any, rows: Rows) -> Scalar:
        at_mean = numerics.weigh(stats.count, self.log_density(params, stats.mean))
        return (at_mean - (params["shape"] - 1) * stats.spread).sum()

    def maximize(self, params: Params, stats: Any, rows: Rows, fixed: Fixed) -> Params:
        params = parameters.impose(params, fixed, self.constraints)
        held_shape, held_rate = (
            parameters.is_fixed(fixed, n, stats.mean) for n in ("shape", "rate")
        )
        count = jnp.where(stats.count > 0, stats.count, 1)
        events, exposure = (0, 0) if self.prior is None else (self.prior.shape - 1, self.prior.rate)

        def best_rate(shape: Array) -> Array:
            rate = jnp.maximum(count * shape + events, 0) / (count * stats.mean + exposure)
            return jnp.where(held_rate, params["rate"], rate)

        def slope(log_shape: Array) -> Array:
            """∂Q/∂a over N, at the best rate: log(b x̄ / a) + (log a - ψ(a)) - S / N."""
            shape = jnp.exp(log_shape)
            # Written so that log(b x̄ / a) is exactly zero with a free rate and no prior.
            pull = jnp.log1p(events / (count * shape)) - jnp.log1p(exposure / (count * stats.mean))
            pull = jnp.where(held_rate, jnp.log(params["rate"] * stats.mean) - log_shape, pull)
            stirling = jax.jvp(lambda a: stirling_error(1 / a), (shape,), (jnp.ones_like(shape),))[
                1
            ]
            return pull + 0.5 / shape - stirling - stats.spread / count

        top = newton_in_bracket(slope, jnp.log(params["shape"]), -20.0, jnp.log(_ceiling()))
        shape = jnp.where(held_shape | (stats.count == 0), params["shape"], jnp.exp(top))
        return {
            "shape": shape,
            "rate": jnp.where(stats.count > 0, best_rate(shape), params["rate"]),
        }

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        shape, centre = params["shape"], jnp.log(self.expectation(params))
        judged = _is_free(params, fixed)
        # The logarithm of a tight component has a variance of 1 / shape.
        separation = ((centre[:, None] - centre) ** 2).max(axis=-1)
        accident = accidents(counts, (1 / shape).min(axis=1), separation, 1) & judged.all(axis=1)
        return {
            ON_ONE_VALUE: (judged & (shape > _ceiling() / 2)).any(),
            ACCIDENT: accident.any() & (self.prior is None),
            **super().collapses(params, counts, fixed),
        }

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        # A gradient method stalls on its way to one value, long before the shape is at its ceiling.
        shape, centre = params["shape"], self.expectation(params)
        values = jnp.where(rows.weights > 0, rows.values.T, jnp.nan)
        near = jnp.abs(values - centre[..., None]) < (10 * centre / jnp.sqrt(shape))[..., None]
        low, high = (jnp.where(near, sign * values, -jnp.inf).max(axis=-1) for sign in (-1, 1))
        alone = (high == -low) & (shape > 1e4) & _is_free(params, fixed)
        return {ON_ONE_VALUE: alone.any() & (self.prior is None)}

    def embed(self, rows: Rows) -> Array:
        return jnp.log(rows.values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        mean = self.averages(rows.values, responsibilities)[0]
        values, shares = POSITIVE.shares(rows, responsibilities)
        distances = shares * deviance(values, mean[..., None])
        spread = numerics.divide(distances.sum(axis=-1), shares.sum(axis=-1), 1.0)
        # S / N is about 1 / 2a for a large shape, and about 1 / a for a small one.
        shape = 0.5 / jnp.maximum(spread, 10 / _ceiling())
        shape *= jax.random.uniform(key, shape.shape, minval=0.3, maxval=1.2)
        return {"shape": shape, "rate": shape / mean}

    def expectation(self, params: Params) -> Array:
        return params["shape"] / params["rate"]

    def draw(self, params: Params, key: Key) -> Array:
        value = jax.random.gamma(key, params["shape"]) / params["rate"]
        return jnp.maximum(value, jnp.finfo(value.dtype).tiny)


def _about(centre: Array, kernel: Kernel) -> Kernel:
    """``kernel`` with sums measured from each component's own ``centre (k, d)``."""

    def sums(rows: Rows, responsibilities: Array) -> tuple[Array, ...]:
        values, shares = POSITIVE.shares(rows, responsibilities)
        terms = 1, values - centre[..., None], deviance(values, centre[..., None])
        return tuple((shares * term).sum(axis=-1) for term in (*terms, values))

    def statistics(sums: tuple[Array, ...]) -> Spread:
        count, offset, distance, total = sums
        # Differences from the centre keep more digits, unless the mean is far below it.
        near = centre + numerics.divide(offset, count)
        mean = jnp.where(near > centre / 2, near, numerics.divide(total, count, centre))
        return Spread(count, mean, distance - count * deviance(mean, centre))

    return Kernel(kernel.log_densities, sums, statistics, width=centre.shape[1])


def _is_free(params: Params, fixed: Fixed) -> Array:
    """Where neither the shape nor the rate is fixed, ``(k, d)``."""
    held_shape, held_rate = (parameters.is_fixed(fixed, n, params[n]) for n in ("shape", "rate"))
    return ~(held_shape | held_rate)


def _ceiling() -> float:
    """The shape at which a component is no wider than the rounding of its values."""
    return (16 * numerics.epsilon()) ** -2
