"""The location, spread and rounding of the whole data, which Gaussian components are judged by."""

from typing import Any

import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.module import Module
from emjax.core.types import Array
from emjax.families.gaussian.covariance import Layout

# The variance given to a direction in which the data has none, relative to the columns' own.
_JITTER = 1e-3


class Whitening(Module):
    """Coordinates in which the data is white. Matrices are as the layout stores them.

    Attributes:
        centre: ``(d,)``.
        variance: ``(d,)``.
        factor: L, where L Lᵀ is the data's covariance; None where that is too ill-conditioned to
            use, or hidden by tracing.
        whitener: L⁻¹, or None.
        jitter: a variance in each direction in which the data does not vary at all, where the
            likelihood would otherwise be infinite. Zero for ordinary data.
        quantisation_variance: ``(d,)``, what rounding each column to its step would add.
        has_missing: whether any cell is missing; None where tracing hides that.
    """

    centre: Array
    variance: Array
    factor: Array | None
    whitener: Array | None
    jitter: Array
    quantisation_variance: Array
    has_missing: bool | None

    @classmethod
    def of(cls, columns: Columns, layout: Layout, has_missing: bool | None) -> "Whitening":
        """The whitening of the data that ``columns`` summarises."""
        traced = numerics.is_traced(columns)
        columns = lax.stop_gradient(columns) if traced else columns
        xp = numerics.namespace(columns)
        centre, variance = columns.mean, columns.variance
        flat = -layout.finest(-variance) == 0
        jitter = xp.where(flat, (_JITTER * xp.maximum(xp.abs(centre), 1)) ** 2, 0)
        scale = xp.sqrt(xp.where(variance > 0, variance, xp.where(flat, jitter, variance.max())))
        jitter, unexplained = layout.from_diagonal(jitter), variance
        factor, whitener = (None, None) if traced else (scale, 1 / scale)
        if layout.dense and not traced:
            correlation, null = _correlation(columns, scale)
            jitter = jitter + _JITTER * null * np.outer(scale, scale)
            root = np.linalg.cholesky(correlation + _JITTER * null)
            factor, whitener = scale[:, None] * root, np.linalg.inv(root) / scale
            unexplained = 1 / (whitener**2).sum(axis=0)
            if (variance / unexplained).max() > 0.01 / numerics.epsilon():
                factor = whitener = None
        # Rounding must not condemn what the data as a whole does, such as a rare indicator.
        quantisation_variance = xp.minimum(columns.step**2 / 12, unexplained / (4 * len(centre)))
        quantisation_variance = layout.finest(xp.where(flat, 0, quantisation_variance))
        return cls(centre, variance, factor, whitener, jitter, quantisation_variance, has_missing)


def _correlation(columns: Columns, scale: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns' correlations, and the projection on the directions in which none varies."""
    d, joint = len(scale), columns.joint
    if joint is None or joint.count < columns.marginal.count.max() / 2:
        return np.eye(d), np.zeros((d, d))
    correlation = np.asarray(joint.scatter / joint.count / np.outer(scale, scale))
    correlation = correlation + np.diag(columns.variance == 0)
    values, vectors = np.linalg.eigh(correlation)
    blur = numerics.epsilon() ** 2 * (1 + columns.mean**2 / scale**2) @ vectors**2
    null = vectors[:, values < 4e-15 * d + np.minimum(blur, 1e-8)]
    return correlation, null @ null.T
