"""The E-step and Q of any exponential family with independent columns.

The log density is linear in the sufficient statistics T(x). So the log densities of all the rows
are one matrix product, and each component's weighted sum of T(x) is another.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.module import Module
from emjax.core.numerics import linalg
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import Columnwise

# The largest round-off in one cell's log density, in nats, at which the fast path is still used.
_MAX_CELL_ERROR = 5e-5
# The noise that `perturb_probabilities` adds is at full strength for rows of up to this many draws.
_FEW_DRAWS = 8

NO_MODE = Flaw(
    "the prior's density is infinite at an estimate of zero, so the posterior has no mode",
    "Give the prior a shape or concentration of at least 1",
)


class Totals(NamedTuple):
    """The statistics of an exponential family.

    Attributes:
        count: N, each component's weighted number of observed cells in each column, ``(k, d)``.
        total: the weighted sum of T(x) over those cells, ``(k, d, m)``.
    """

    count: Array  # type: ignore[assignment]
    total: Array


class ExponentialFamily(Columnwise):
    """Columns with log densities η · T(x) - A + h(x), where T has ``m`` entries.

    The statistics are the `Totals` N and Σ T(x). Each component and column adds η · Σ T(x) - N A
    to Q. A subclass gives η and A as `natural`, T as `sufficient`, h as `log_base`, and the
    maximum of Q as `maximize`.

    Attributes:
        conjugate: the class that ``prior`` must have.
        rank: how many axes the parameter named by `prior_on` has in one component.
        by_features: whether the log densities come from the matrix product, or else from
            `log_prob`. A family in which the product can cancel digits sets this to False on the
            class. Its fast path is then a copy with the attribute set to True.
    """

    has_own_checks = True
    additive = True
    by_features = True
    conjugate: ClassVar[type]
    rank: ClassVar[int] = 1

    def __init__(self, prior: Module | None = None) -> None:
        if prior is not None and not isinstance(prior, self.conjugate):
            raise TypeError(
                f"The prior of {type(self).__name__} must be an "
                f"em.priors.{self.conjugate.__name__}(...) or None, not {prior!r}."
            )
        self.prior: Any = prior

    @property
    def prior_on(self) -> str:
        """The name of the parameter that ``prior`` is a distribution of."""
        assert self.location is not None
        return self.location

    @property
    def exchangeable(self) -> bool:
        # A prior with a component axis tells the components apart.
        return all(jnp.ndim(leaf) <= self.rank for leaf in jax.tree.leaves(self.prior))

    # What a subclass defines.

    def natural(self, params: Params) -> tuple[Array, Array]:
        """Return η ``(..., d, m)`` and A ``(..., d)``. η may be -inf where T(x) is a count."""
        raise NotImplementedError

    def sufficient(self, x: Array) -> Array:
        """Return T(x) of the cells ``(d, n)``, as ``(d, m, n)``."""
        return x[:, None]

    def log_base(self, x: Array) -> Array:
        """Return h(x) of each cell."""
        return jnp.zeros_like(x)

    def cancellation(self, params: Params) -> Array:
        """Return the size of the terms that cancel in a typical cell's log density, ``(k, d)``."""
        return jnp.zeros_like(self.natural(params)[1])

    # E-step.

    def log_density(self, params: Params, x: Array) -> Array:
        natural, normalizer = self.natural(params)
        product = numerics.weigh(self.sufficient(x[:, None])[..., 0], natural).sum(axis=-1)
        return product - normalizer + self.log_base(x)

    def kernel(self, params: Params) -> Kernel:
        return self._keep_accurate(params, self.natural_kernel(*self.natural(params)))

    def natural_kernel(self, natural: Array, normalizer: Array) -> Kernel:
        """Build the E-step as two matrix products, given η ``(k, d, m)`` and A ``(k, d)``."""
        k, d, m = natural.shape
        natural = natural.reshape(k, d * m)

        def features(rows: Rows) -> Array:
            """Stack T(x) on top of the indicators of the observed cells, which multiply -A.

            If no cell is missing, a single row of ones replaces the d indicators.
            """
            values, inside, _ = self.support.split(rows.values.T)
            statistics = jnp.where(inside[:, None], self.sufficient(values), 0)
            observed = jnp.ones_like(inside[:1]) if rows.missing is False else inside
            return jnp.concatenate([statistics.reshape(d * m, -1), observed])

        def log_densities(rows: Rows) -> Array:
            offset = normalizer.sum(1, keepdims=True) if rows.missing is False else normalizer
            product = product_with_zeros(jnp.concatenate([natural, -offset], 1), features(rows))
            return product + self.support.total(self.log_base, rows.values)

        def sums(rows: Rows, responsibilities: Array) -> Totals:
            products = linalg.weighted_sums(responsibilities, features(rows))
            count = jnp.broadcast_to(products[:, d * m :], (k, d))
            return Totals(count, products[:, : d * m].reshape(k, d, m))

        return Kernel(log_densities, sums)

    def _keep_accurate(self, params: Params, kernel: Kernel) -> Kernel:
        """Return ``kernel``, changed so that it never gives inaccurate log densities."""
        if type(self).by_features:  # The product cancels no digits in this family.
            return kernel
        if not self.by_features:  # The stable path.
            return kernel._replace(log_densities=partial(self.by_row, params))
        # The fast path. NaN makes the engine repeat the restart on the stable path.
        inaccurate = numerics.epsilon() * self.cancellation(params).mean(axis=1) > _MAX_CELL_ERROR
        zero_or_nan = jnp.where(inaccurate, jnp.nan, 0)[:, None]
        return kernel._replace(log_densities=lambda rows: kernel.log_densities(rows) + zero_or_nan)

    # Q.

    def expected_log_prob(self, params: Params, stats: Totals, rows: Rows) -> Scalar:
        natural, normalizer = self.natural(params)
        product = numerics.weigh(stats.total, natural).sum()
        return product - numerics.weigh(stats.count, normalizer).sum()

    def log_prior(self, params: Params) -> Scalar:
        return self.total_log_prior(params)

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        value = params[self.prior_on]
        for shape in map(jnp.shape, jax.tree.leaves(self.prior)):
            # Broadcasting aligns the last axes.
            sizes = zip(reversed(shape), reversed(value.shape), strict=False)
            if len(shape) > value.ndim or any(size not in (1, full) for size, full in sizes):
                raise ValueError(
                    f"prior has an argument of shape {shape}; expected a number, or an array "
                    f"that broadcasts to the shape of {self.prior_on}, {value.shape}."
                )
        return self.prior.log_density(value)

    # Degenerate fits, the fast path and round-off.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return {} if self.prior is None else {NO_MODE: self.total_log_prior(params) == jnp.inf}

    def shortcut(self) -> Self | None:
        return None if self.by_features else self.replace(by_features=True)

    def row_rounding(self, params: Params) -> Array:
        size = self.cancellation(params)
        if not self.by_features:
            # The stable path cancels nothing, which leaves the rounding of x - mean: about the
            # square root of that size. Its sign varies from row to row, so only a small part of
            # it survives in the total.
            size = jnp.sqrt(size) / 16
        return numerics.epsilon() * size.sum(axis=1)


def feature_kernel(
    natural: Array, features: Callable[[Rows], Array], *, constant_first: bool = False
) -> Kernel:
    """Build the E-step for log densities ``natural (k, f)`` @ ``features(rows) (f, n)``.

    Its sums are each component's weighted features, ``(k, f)``. The features do not depend on the
    parameters, so under ``vmap`` all restarts share them and each product becomes one large one.

    ``constant_first`` says that the first feature is always 1. The first sum is then a
    component's count, and a log weight can be added to the first coefficient at no cost.
    """
    kernel = Kernel(
        log_densities=lambda rows: numerics.matmul(natural, features(rows)),
        sums=lambda rows, responsibilities: linalg.weighted_sums(responsibilities, features(rows)),
    )
    if not constant_first:
        return kernel

    def shifted(offset: Array) -> Callable[[Rows], Array]:
        is_first = jnp.arange(natural.shape[1]) == 0
        coefficients = natural + jnp.where(is_first, offset[:, None], 0)
        return feature_kernel(coefficients, features).log_densities

    return kernel._replace(counts=lambda sums: sums[:, 0], shifted=shifted)


def product_with_zeros(natural: Array, features: Array) -> Array:
    """Multiply two matrices, taking -inf times a count of zero to be zero, as in 0 log 0."""
    # Replace -inf by a finite number far below any real log density. Times zero it vanishes, and
    # times a positive count it gives a result that can be recognised and turned back into -inf.
    lowest = jnp.finfo(natural.dtype).min / 4
    product = numerics.matmul(jnp.where(natural == -jnp.inf, lowest, natural), features)
    return jnp.where(product < lowest / 2, -jnp.inf, product)


def perturb_probabilities(key: Key, probs: Array, overall: Array, draws: Array | int) -> Array:
    """Make starting values by blending clusters' probabilities with those of the whole data.

    A hard partition of discrete rows gives probabilities near zero, which EM is slow to leave.

    Args:
        key: draws the share of the blend, and noise that makes the starts differ.
        probs: ``(k, ..., c)``, the clusters' probabilities.
        overall: ``(..., c)``, the whole data's.
        draws: how many categorical draws one row holds. With many, even a little noise would
            leave a component without rows, so the noise shrinks as this grows.
    """
    share_key, noise_key = jax.random.split(key)
    share = jax.random.uniform(share_key, minval=0.1, maxval=0.9)
    noise = jax.random.exponential(noise_key, probs.shape) - 1  # Mean zero, and above -1.
    noise /= jnp.sqrt(jnp.maximum(draws / _FEW_DRAWS, 1))
    blend = (1 - share) * probs + share * overall * (1 + noise)
    return numerics.divide(blend, blend.sum(axis=-1, keepdims=True), 1 / probs.shape[-1])
