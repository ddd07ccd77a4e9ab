"""Exponential families, whose E-step is two matrix products."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import Columnwise

# The rounding error in nats, for each cell, above which the matrix product is not used.
_CELL_ERROR = 5e-5

NO_MODE = Flaw(
    "the prior's density is infinite at an estimate of zero, so the posterior has no mode",
    "Give the prior a shape or concentration of at least 1",
)


def feature_kernel(
    natural: Array, features: Callable[[Rows], Array], *, constant_first: bool = False
) -> Kernel:
    """The kernel of log densities ``natural (k, f)`` · ``features(rows) (f, n)``.

    Its sums are the weighted features of each component, ``(k, f)``. The features do not depend
    on the parameters, so under ``vmap`` all restarts share them and each product becomes a single
    large one. ``constant_first`` says that the first feature is always 1.
    """
    kernel = Kernel(
        log_densities=lambda rows: numerics.matmul(natural, features(rows)),
        sums=lambda rows, responsibilities: numerics.matmul(responsibilities, features(rows).T),
    )
    if not constant_first:
        return kernel

    def shifted(offset: Array) -> Callable[[Rows], Array]:
        first = jnp.arange(natural.shape[1]) == 0
        return feature_kernel(
            natural + jnp.where(first, offset[:, None], 0), features
        ).log_densities

    return kernel._replace(counts=lambda sums: sums[:, 0], shifted=shifted)


class Totals(NamedTuple):
    """Each component's share of the observed cells ``(k, d)``, and of their T(x), ``(k, d, m)``."""

    count: Array  # type: ignore[assignment]
    total: Array


class ExponentialFamily(Columnwise):
    """Columns with log densities η · T(x) - A + h(x), where T has ``m`` entries.

    The statistics are the `Totals` N and Σ T(x), and Q = Σ (η · Σ T(x) - N A). A subclass gives
    η and A as `natural`, T as `sufficient`, h as `log_base`, and the maximum of Q as `maximize`.

    Attributes:
        conjugate: the class of ``prior``.
        rank: how many axes the parameter `prior_on` has in one component.
        by_features: whether log densities come from one matrix product, or from `log_prob`. A
            family whose terms can cancel leaves it to the `shortcut`.
    """

    additive = True
    by_features = True
    conjugate: ClassVar[type]
    rank: ClassVar[int] = 1

    def __init__(self, prior: Any = None) -> None:
        if prior is not None and not isinstance(prior, self.conjugate):
            raise TypeError(
                f"The prior of {type(self).__name__} must be an "
                f"em.priors.{self.conjugate.__name__}(...) or None, not {prior!r}."
            )
        self.prior: Any = prior

    @property
    def prior_on(self) -> str:
        """The name of the parameter that ``prior`` is a distribution of."""
        return self.location

    @property
    def exchangeable(self) -> bool:
        return all(jnp.ndim(leaf) <= self.rank for leaf in jax.tree.leaves(self.prior))

    def natural(self, params: Params) -> tuple[Array, Array]:
        """η ``(..., d, m)`` and A ``(..., d)``. η may be -inf where T(x) is a count."""
        raise NotImplementedError

    def sufficient(self, x: Array) -> Array:
        """T(x) of cells ``(d, n)``, as ``(d, m, n)``."""
        return x[:, None]

    def log_base(self, x: Array) -> Array:
        """h(x) of each cell."""
        return jnp.zeros_like(x)

    def cancellation(self, params: Params) -> Array:
        """The size of the terms that cancel in the log density of a typical cell, ``(k, d)``."""
        return jnp.zeros_like(self.natural(params)[1])

    def log_density(self, params: Params, x: Array) -> Array:
        natural, normalizer = self.natural(params)
        product = numerics.weigh(self.sufficient(x[:, None])[..., 0], natural).sum(axis=-1)
        return product - normalizer + self.log_base(x)

    def log_prior(self, params: Params) -> Scalar:
        return self.total_log_prior(params)

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        value = params[self.prior_on]
        for shape in map(jnp.shape, jax.tree.leaves(self.prior)):
            sizes = zip(reversed(shape), reversed(value.shape), strict=False)
            if len(shape) > value.ndim or any(size not in (1, full) for size, full in sizes):
                raise ValueError(
                    f"prior has an argument of shape {shape}; expected a number, or an array "
                    f"that broadcasts to the shape of {self.prior_on}, {value.shape}."
                )
        return self.prior.log_density(value)

    def kernel(self, params: Params) -> Kernel:
        return self.guard(params, self.natural_kernel(*self.natural(params)))

    def natural_kernel(self, natural: Array, normalizer: Array) -> Kernel:
        """The two matrix products, for a given η ``(k, d, m)`` and A ``(k, d)``."""
        k, d, m = natural.shape
        natural = natural.reshape(k, d * m)

        def features(rows: Rows) -> Array:
            """T(x), and then which cells are observed; for complete rows, one line of ones."""
            values, inside, _ = self.support.split(rows.values.T)
            statistics = jnp.where(inside[:, None], self.sufficient(values), 0)
            observed = jnp.ones_like(inside[:1]) if rows.missing is False else inside
            return jnp.concatenate([statistics.reshape(d * m, -1), observed])

        def log_densities(rows: Rows) -> Array:
            offset = normalizer.sum(1, keepdims=True) if rows.missing is False else normalizer
            product = product_with_zeros(jnp.concatenate([natural, -offset], 1), features(rows))
            return product + self.support.total(self.log_base, rows.values)

        def sums(rows: Rows, responsibilities: Array) -> Totals:
            both = numerics.matmul(responsibilities, features(rows).T)
            count = jnp.broadcast_to(both[:, d * m :], (k, d))
            return Totals(count, both[:, : d * m].reshape(k, d, m))

        return Kernel(log_densities, sums)

    def guard(self, params: Params, kernel: Kernel) -> Kernel:
        """``kernel`` with exact log densities, or on the shortcut with NaN for inexact ones."""
        if type(self).by_features:
            return kernel
        if not self.by_features:
            return kernel._replace(log_densities=partial(self.by_row, params))
        unsafe = numerics.epsilon() * self.cancellation(params).mean(axis=1) > _CELL_ERROR
        poison = jnp.where(unsafe, jnp.nan, 0)[:, None]
        return kernel._replace(log_densities=lambda rows: kernel.log_densities(rows) + poison)

    def expected_log_prob(self, params: Params, stats: Totals, rows: Rows) -> Scalar:
        natural, normalizer = self.natural(params)
        product = numerics.weigh(stats.total, natural).sum()
        return product - numerics.weigh(stats.count, normalizer).sum()

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return {} if self.prior is None else {NO_MODE: self.total_log_prior(params) == jnp.inf}

    def shortcut(self) -> Self | None:
        return None if self.by_features else self.replace(by_features=True)

    def row_rounding(self, params: Params) -> Array:
        size = self.cancellation(params)
        # Without the cancellation, what remains is the rounding of x - mean. That differs from row
        # to row, so most of it leaves the total.
        return numerics.epsilon() * (size if self.by_features else jnp.sqrt(size) / 16).sum(axis=1)


def product_with_zeros(natural: Array, features: Array) -> Array:
    """The matrix product in which -inf times a count of zero is zero, as in 0 log 0."""
    # A number too low for any log density stands in for -inf, so one product is still enough.
    lowest = jnp.finfo(natural.dtype).min / 4
    product = numerics.matmul(jnp.where(natural == -jnp.inf, lowest, natural), features)
    return jnp.where(product < lowest / 2, -jnp.inf, product)


def soften(key: Key, probs: Array, overall: Array, draws: Any) -> Array:
    """Clusters' ``probs (k, ..., c)``, moved a random way towards the data's ``overall (..., c)``.

    A hard partition of discrete rows gives probabilities near zero, which EM is slow to leave.
    The more ``draws`` a row holds, the less noise it takes to leave a component without rows.
    """
    share_key, noise_key = jax.random.split(key)
    share = jax.random.uniform(share_key, minval=0.1, maxval=0.9)
    noise = (jax.random.exponential(noise_key, probs.shape) - 1) / jnp.sqrt(
        jnp.maximum(draws / 8, 1)
    )
    mixed = (1 - share) * probs + share * overall * (1 + noise)
    return numerics.divide(mixed, mixed.sum(axis=-1, keepdims=True), 1 / probs.shape[-1])
