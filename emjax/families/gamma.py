"""Gamma components."""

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
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats
from emjax.families.common.columnwise import POSITIVE
from emjax.families.common.exponential_family import ExponentialFamily, Totals
from emjax.families.common.saddlepoint import deviance, log_poisson, stirling_error_slope
from emjax.families.common.spurious import is_spurious

_CURE = "Use fewer components, or pass prior=em.priors.Gamma() to the family"
ON_ONE_VALUE = Flaw("a component sits on one value, as in a constant column or on tied rows", _CURE)
SPURIOUS = Flaw("a component fits a few rows that happen to lie together inside another", _CURE)

# The lower end of the search for log shape. It is far below the shape of any real data.
_MIN_LOG_SHAPE = -20.0
# A component has stalled on one value if its shape is above _TIGHT_SHAPE, which is a standard
# deviation of 1% of the mean, and all values within _REACH standard deviations of it are equal.
_TIGHT_SHAPE = 1e4
_REACH = 10


class Spread(Statistic):
    """The statistics of gamma components. Each attribute is ``(k, d)``.

    Attributes:
        count: N, the weighted number of observed cells.
        mean: x̄, their weighted mean.
        spread: S = Σ (log x̄ - log x). It is kept in place of Σ log x, from which it could be
            recovered only by cancelling most digits when the shape is large.
    """

    count: Array
    mean: Array
    spread: Array

    def about(self, point: Array) -> Array:
        """Return Σ (t - 1 - log t) with t = x / ``point``. At the mean, this is ``spread``."""
        return self.spread + self.count * deviance(self.mean, point)

    def __add__(self, other: "Spread") -> "Spread":
        count = self.count + other.count
        mean = numerics.divide(self.count * self.mean + other.count * other.mean, count, self.mean)
        return Spread(count, mean, self.about(mean) + other.about(mean))

    def __mul__(self, factor: Array | float) -> "Spread":
        return Spread(self.count * factor, self.mean, self.spread * factor)


class Gamma(ExponentialFamily):
    """Positive numbers in independent columns, p(x) = bᵃ xᵃ⁻¹ exp(-bx) / Γ(a).

    The parameters are a = ``shape (k, d)`` and b = ``rate (k, d)``. With N a component's weighted
    count, x̄ its weighted mean and S = Σ (log x̄ - log x),

        Q = N log p(x̄) - (a - 1) S.

    Q is largest at b = a / x̄ and log a - ψ(a) = S / N, which Newton's method solves.

    Args:
        prior: an ``em.priors.Gamma`` on the rates, or None for maximum likelihood.

    Example:
        >>> import emjax as em
        >>> start = {"weights": [1.0], "shape": [[1.0]], "rate": [[1.0]]}
        >>> params = em.step(em.Mixture(em.Gamma(), 1), start, [1.0, 4.0, 7.0])
        >>> round(float(params["shape"][0, 0]), 1), round(float(params["rate"][0, 0]), 1)
        (2.0, 0.5)

    References:
        Choi and Wette (1969), "Maximum likelihood estimation of the parameters of the gamma
        distribution and their bias", *Technometrics* 11.
    """

    constraints = {"shape": positive, "rate": positive}
    location = "shape"
    prior_on = "rate"
    support = POSITIVE
    conjugate = scalar_priors.Gamma
    by_features = False

    # E-step.

    def natural(self, params: Params) -> tuple[Array, Array]:
        shape, rate = params["shape"], params["rate"]
        return jnp.stack([-rate, shape - 1], axis=-1), gammaln(shape) - shape * jnp.log(rate)

    def sufficient(self, x: Array) -> Array:
        return jnp.stack([x, jnp.log(x)], axis=1)

    def log_density(self, params: Params, x: Array) -> Array:
        # p(x) is a / x times the Poisson probability of a at the mean b x.
        shape, rate = params["shape"], params["rate"]
        return jnp.log(shape) - jnp.log(x) + log_poisson(shape, rate * x)

    def cancellation(self, params: Params) -> Array:
        shape = params["shape"]
        return shape * (1 + jnp.log1p(shape) + jnp.abs(jnp.log(self.expectation(params))))

    def kernel(self, params: Params) -> Kernel:
        kernel, centre = super().kernel(params), self.expectation(params)
        if not self.by_features:
            return _centred(centre, kernel)

        def statistics(totals: Totals) -> Spread:
            sum_x, sum_log_x = totals.total[..., 0], totals.total[..., 1]
            mean = numerics.divide(sum_x, totals.count, centre)
            return Spread(totals.count, mean, totals.count * jnp.log(mean) - sum_log_x)

        return kernel._replace(statistics=statistics)

    # Q and the M-step. Their ``stats`` are a `Spread`.

    def expected_log_prob(self, params: Params, stats: Stats, rows: Rows) -> Scalar:
        at_mean = numerics.weigh(stats.count, self.log_density(params, stats.mean))
        return (at_mean - (params["shape"] - 1) * stats.spread).sum()

    def maximize(self, params: Params, stats: Stats, rows: Rows, fixed: Fixed) -> Params:
        params = parameters.impose(params, fixed, self.constraints)
        shape_is_fixed = parameters.is_fixed(fixed, "shape", stats.mean)
        rate_is_fixed = parameters.is_fixed(fixed, "rate", stats.mean)
        count = jnp.where(stats.count > 0, stats.count, 1)
        total = count * stats.mean
        # A prior on the rate adds these to the numerator and the denominator of b = N a / Σx.
        events, exposure = (0, 0) if self.prior is None else (self.prior.shape - 1, self.prior.rate)

        def best_rate(shape: Array) -> Array:
            rate = jnp.maximum(count * shape + events, 0) / (total + exposure)
            return jnp.where(rate_is_fixed, params["rate"], rate)

        def slope(log_shape: Array) -> Array:
            """Return ∂Q/∂a over N at the best rate: log(b x̄ / a) + (log a - ψ(a)) - S / N."""
            shape = jnp.exp(log_shape)
            # Written so that log(b x̄ / a) is exactly zero with a free rate and no prior.
            if_free = jnp.log1p(events / (count * shape)) - jnp.log1p(exposure / total)
            if_fixed = jnp.log(params["rate"] * stats.mean) - log_shape
            log_ratio = jnp.where(rate_is_fixed, if_fixed, if_free)
            return log_ratio + 0.5 / shape - stirling_error_slope(shape) - stats.spread / count

        start = jnp.log(params["shape"])
        log_shape = newton_in_bracket(slope, start, _MIN_LOG_SHAPE, jnp.log(_max_shape()))
        shape = jnp.where(shape_is_fixed | (stats.count == 0), params["shape"], jnp.exp(log_shape))
        rate = jnp.where(stats.count > 0, best_rate(shape), params["rate"])
        return {"shape": shape, "rate": rate}

    # Degenerate components.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        shape, is_free = params["shape"], _is_free(params, fixed)
        # Compare components on the scale of log x, where a tight one has a variance of 1 / shape.
        # Use each component's tightest column, and the column in which two lie farthest apart.
        centre, variance = jnp.log(self.expectation(params)), (1 / shape).min(axis=1)
        distances = ((centre[:, None] - centre) ** 2).max(axis=-1) / variance
        thinness = variance / variance[:, None]
        spurious = is_spurious(counts, thinness, distances, n_free=1, rows_needed=2)
        return {
            ON_ONE_VALUE: (is_free & (shape > _max_shape() / 2)).any(),
            SPURIOUS: (spurious & is_free.all(axis=1)).any() & (self.prior is None),
            **super().collapses(params, counts, fixed),
        }

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        # A gradient method that is collapsing onto one value stalls long before the shape reaches
        # its limit, so `collapses` misses it. Look at the values near each component instead.
        shape, centre = params["shape"], self.expectation(params)
        values = jnp.where(rows.weights > 0, rows.values.T, jnp.nan)
        near = jnp.abs(values - centre[..., None]) < (_REACH * centre / jnp.sqrt(shape))[..., None]
        lowest = jnp.where(near, values, jnp.inf).min(axis=-1)
        highest = jnp.where(near, values, -jnp.inf).max(axis=-1)
        on_one_value = (lowest == highest) & (shape > _TIGHT_SHAPE) & _is_free(params, fixed)
        return {ON_ONE_VALUE: on_one_value.any() & (self.prior is None)}

    # Starting values, imputation and samples.

    def embed(self, rows: Rows) -> Array:
        return jnp.log(rows.values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        mean, _ = self.averages(rows.values, responsibilities)
        values, shares = POSITIVE.shares(rows, responsibilities)
        deviances = shares * deviance(values, mean[..., None])
        spread = numerics.divide(deviances.sum(axis=-1), shares.sum(axis=-1), 1.0)
        # This S / N is about 1 / 2a for a large shape a. The floor keeps a start well below the
        # shape that counts as a collapse.
        shape = 0.5 / jnp.maximum(spread, 10 / _max_shape())
        # A hard partition makes clusters look too tight, so the noise mostly lowers the shape.
        shape *= jax.random.uniform(key, shape.shape, minval=0.3, maxval=1.2)
        return {"shape": shape, "rate": shape / mean}

    def expectation(self, params: Params) -> Array:
        return params["shape"] / params["rate"]

    def draw(self, params: Params, key: Key) -> Array:
        value = jax.random.gamma(key, params["shape"]) / params["rate"]
        # With a small shape a draw can underflow to zero, which is outside the support.
        return jnp.maximum(value, jnp.finfo(value.dtype).tiny)


def _centred(centre: Array, kernel: Kernel) -> Kernel:
    """Return ``kernel`` with its sums taken about each component's own ``centre (k, d)``."""

    def sums(rows: Rows, responsibilities: Array) -> tuple[Array, ...]:
        values, shares = POSITIVE.shares(rows, responsibilities)
        terms = 1, values - centre[..., None], deviance(values, centre[..., None]), values
        return tuple((shares * term).sum(axis=-1) for term in terms)

    def statistics(sums: tuple[Array, ...]) -> Spread:
        count, offset, total_deviance, total = sums
        # The offsets from the centre give the more accurate mean, unless the mean is far below
        # the centre. Then adding them back cancels digits, and the plain total is better.
        near = centre + numerics.divide(offset, count)
        mean = jnp.where(near > centre / 2, near, numerics.divide(total, count, centre))
        return Spread(count, mean, total_deviance - count * deviance(mean, centre))

    return Kernel(kernel.log_densities, sums, statistics, width=centre.shape[1])


def _is_free(params: Params, fixed: Fixed) -> Array:
    """Return where neither the shape nor the rate is fixed, ``(k, d)``."""
    shape_is_fixed = parameters.is_fixed(fixed, "shape", params["shape"])
    return ~(shape_is_fixed | parameters.is_fixed(fixed, "rate", params["rate"]))


def _max_shape() -> float:
    """Return the shape at which the standard deviation is only 16 epsilons of the mean."""
    return (16 * numerics.epsilon()) ** -2
