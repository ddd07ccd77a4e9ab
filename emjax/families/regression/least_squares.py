"""Weighted least squares for ``k`` lines at once, with some coefficients held."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.numerics import linalg
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Fixed, Params

# Up to this many columns, products that XLA fuses beat a matrix product for each component.
_FUSED_COLUMNS = 4


def weighted_moments(columns: Array, weights: Array) -> Moments:
    """The moments of ``columns``, ``(k, p, n)`` or ``(p, n)``, under each of ``weights (k, n)``.

    It takes two passes, so that a tight cluster far from the others loses no digits.
    """
    count = weights.sum(axis=1)
    origin = lax.stop_gradient(
        numerics.divide((weights[:, None] * columns).sum(-1), count[:, None])
    )
    offsets = columns - origin[..., None]
    weighted = weights[:, None] * offsets
    if columns.shape[-2] > _FUSED_COLUMNS:
        second = numerics.matmul(weighted, linalg.transpose(offsets))
    else:
        second = (weighted[:, :, None] * offsets[:, None]).sum(axis=-1)
    return Moments.from_sums(origin, count, weighted.sum(axis=-1), second)


class NormalEquations(NamedTuple):
    """The factored matrix of the fit of the free ``intercept`` and ``coef`` to some covariates.

    Attributes:
        pivot: ``(k, p)``, the point about which a line turns: the covariates' weighted mean, or
            the origin if the intercept is held.
        freedom: ``(k,)``, 1 / Σ w, or zero if the intercept is held.
        whitener: ``(k, p, p)``, W where Wᵀ W inverts the scatter about the pivot. It is zero for
            a coefficient that is held, or whose covariate is constant.
    """

    pivot: Array
    freedom: Array
    whitener: Array

    @classmethod
    def of(cls, x: Moments, fixed: Fixed) -> "NormalEquations":
        """For covariates with the moments ``x``."""
        eps, p = numerics.epsilon(), x.mean.shape[1]
        pinned = parameters.is_fixed(fixed, "intercept", x.count)
        pivot = jnp.where(pinned[:, None], 0, x.mean)
        matrix = x.about(pivot)
        size = linalg.diagonal(matrix)
        rounding = x.count[:, None] * (eps * pivot) ** 2 + jnp.finfo(size.dtype).tiny / eps
        free = ~parameters.is_fixed(fixed, "coef", size) & (size > rounding)
        # Damping of the size of the matrix's rounding error keeps a step from overshooting, and
        # finite where covariates are collinear. It does not move the fixed point.
        damping = jnp.where(free, (4 + p) * eps * size, 1)
        matrix = jnp.where(free[:, None] & free[..., None], matrix, 0)
        whitener = linalg.whiten(matrix + damping[..., None] * jnp.eye(p, dtype=size.dtype))[0]
        freedom = jnp.where(pinned, 0, numerics.divide(1.0, x.count))
        return cls(pivot, freedom, whitener * free[:, None])

    def solve(self, total: Array, cross: Array) -> Params:
        """The line that fits e best, from Σ w e ``(k,)`` and Σ w e (x - pivot) ``(k, p)``."""
        white = linalg.product(self.whitener, cross[..., None])
        coef = linalg.product(linalg.transpose(self.whitener), white)[..., 0]
        return {"intercept": self.freedom * total - (coef * self.pivot).sum(axis=1), "coef": coef}

    def variance(self, covariates: Array) -> Array:
        """The variance ``(k, n)`` of the fitted line at each row, if the weights are precisions."""
        white = linalg.product(self.whitener, covariates.T - self.pivot[..., None])
        return self.freedom[:, None] + (white**2).sum(axis=1)
