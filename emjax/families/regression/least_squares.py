"""Weighted moments of covariates, the normal equations of ``k`` lines, and their scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.numerics import linalg, regression
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, Fixed, Params

# Up to this many columns, elementwise products, which XLA fuses, are faster than one matrix
# product for each component.
_FUSED_COLUMNS = 4
# A start's scale is this multiple of the geometric mean of the absolute residuals. For normal
# residuals the standard deviation is 1.9 times that mean, so a start is a little narrow.
_SCALE_PER_GEOMETRIC_MEAN = 1.5
# In that mean, a residual counts as at least this share of the scale of the rows that the line was
# fitted to. A row that lies exactly on the line would otherwise make the mean zero.
_LEAST_RESIDUAL = 0.1


def coefficients(params: Params) -> Array:
    """Join the intercepts and slopes of ``d`` responses, or of one, as ``(k, d, 1 + p)``."""
    joined = jnp.concatenate([params["intercept"][..., None], params["coef"]], axis=-1)
    return joined if joined.ndim == 3 else joined[:, None]


def robust_scale(distance: Array, weights: Array, fitted_scale: Array) -> Array:
    """Estimate the scales ``(...)`` of starting lines from their absolute residuals ``(..., n)``.

    It uses the weighted geometric mean, which a few distant rows hardly move. ``fitted_scale`` is
    the scale of the rows that each line was fitted to.
    """
    logs = jnp.log(jnp.fmax(distance, _LEAST_RESIDUAL * fitted_scale[..., None]))
    total = (weights * logs).sum(axis=-1)
    mean_log = numerics.divide(total, weights.sum(axis=-1), jnp.log(fitted_scale))
    return _SCALE_PER_GEOMETRIC_MEAN * jnp.exp(mean_log)


def weighted_moments(columns: Array, weights: Array) -> Moments:
    """Return the moments of ``columns``, ``(k, p, n)`` or ``(p, n)``, under ``weights (k, n)``.

    A first pass finds each component's mean and a second the scatter about that mean, so that a
    tight cluster far from the others loses no digits.
    """
    count = weights.sum(axis=1)
    totals = (weights[:, None] * columns).sum(axis=-1)
    origin = lax.stop_gradient(numerics.divide(totals, count[:, None]))
    offsets = columns - origin[..., None]
    weighted = weights[:, None] * offsets
    if columns.shape[-2] > _FUSED_COLUMNS:
        second = numerics.matmul(weighted, offsets.mT)
    else:
        second = (weighted[:, :, None] * offsets[:, None]).sum(axis=-1)
    return Moments.from_sums(origin, count, weighted.sum(axis=-1), second)


class NormalEquations(NamedTuple):
    """The factorised normal equations for the free entries of ``intercept`` and ``coef``.

    Generalised linear components use them for Newton steps and for standard errors.

    Attributes:
        pivot: ``(k, p)``, the point about which a line turns: the covariates' weighted mean, or
            zero if the intercept is fixed.
        intercept_variance: ``(k,)``, the variance of the line at the pivot: 1 / Σ w, or zero if
            the intercept is fixed.
        whitener: ``(k, p, p)``, W such that Wᵀ W inverts the scatter about the pivot. Its column
            is zero for a coefficient that is fixed, or whose covariate is constant.
    """

    pivot: Array
    intercept_variance: Array
    whitener: Array

    @classmethod
    def of(cls, x: Moments, fixed: Fixed) -> "NormalEquations":
        """Factorise the equations for covariates that have the moments ``x``."""
        intercept_is_fixed = parameters.is_fixed(fixed, "intercept", x.count)
        pivot = jnp.where(intercept_is_fixed[:, None], 0, x.mean)
        scatter = x.about(pivot)
        varies = regression.varies(linalg.diagonal(scatter), x.count, pivot)
        free = varies & ~parameters.is_fixed(fixed, "coef", pivot)
        intercept_variance = jnp.where(intercept_is_fixed, 0, numerics.divide(1.0, x.count))
        return cls(pivot, intercept_variance, regression.inverse_root(scatter, free))

    def solve(self, total: Array, cross: Array) -> Params:
        """Return the line that fits e best, given Σ w e ``(k,)``, Σ w e (x - pivot) ``(k, p)``."""
        white = linalg.product(self.whitener, cross[..., None])
        coef = linalg.product(self.whitener.mT, white)[..., 0]
        at_pivot = self.intercept_variance * total
        return {"intercept": at_pivot - (coef * self.pivot).sum(axis=1), "coef": coef}

    def variance(self, covariates: Array) -> Array:
        """Return the variance ``(k, n)`` of the lines at each row, if weights are precisions."""
        white = linalg.product(self.whitener, covariates.T - self.pivot[..., None])
        return self.intercept_variance[:, None] + (white**2).sum(axis=1)
