"""Whitening: the linear map that makes columns uncorrelated and of unit variance.

The covariance is first scaled to a correlation matrix, so that nothing depends on the columns'
units. An eigenvector of that matrix whose eigenvalue is zero, to within rounding, is a redundant
direction: a combination of columns that is constant. Each redundant direction is given some
variance, and then the matrix has a Cholesky factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.types import HostArray

# The error of an eigenvalue of a correlation matrix that is computed in float64, for each column.
_EIGENVALUE_ERROR = 4e-15
# Traced data is not searched for redundant directions. Instead its correlations get a ridge of
# this many rounding errors for each column, which keeps them positive definite.
_TRACED_RIDGE = 16


class ColumnWhitening(NamedTuple):
    """The whitening of ``d`` columns.

    Attributes:
        scale: ``(d,)``, each column's standard deviation, or its size if it is constant.
        factor: ``(d, d)``, the lower triangular L for which L Lᵀ is the covariance.
        whitener: ``(d, d)``, L⁻¹.
        redundant: ``(d, d)``, the projection on the redundant directions of the scaled columns. It
            is zero if there are none, and for traced data.
    """

    scale: HostArray
    factor: HostArray
    whitener: HostArray
    redundant: np.ndarray


def whiten_columns(
    mean: HostArray,
    variance: HostArray,
    covariance: HostArray,
    *,
    jitter: float = 1.0,
    margin: float = 16.0,
    ceiling: float = 1e-6,
) -> ColumnWhitening:
    """Factor the covariance of some columns, and find their redundant directions.

    NumPy does the work, so nothing is compiled, unless the arguments are traced. No derivative
    passes through the result, which is only a choice of coordinates.

    The defaults suit the covariates of a regression, where a direction that varies by only a few
    units in the last place cannot determine a coefficient.

    Args:
        mean: ``(d,)``. Values far from zero are rounded more coarsely.
        variance: ``(d,)``. With missing values it may differ from the diagonal of ``covariance``.
        covariance: ``(d, d)``.
        jitter: the variance that a redundant direction is given, relative to the columns' own.
        margin: a direction is redundant if its variance is under this many times the square of the
            data's rounding error.
        ceiling: a direction is never redundant if its variance, relative to the columns' own, is
            above this.
    """
    d = len(mean)
    traced = numerics.is_traced((mean, variance, covariance))
    if traced:
        mean, variance, covariance = lax.stop_gradient((mean, variance, covariance))
    xp = numerics.namespace(mean, variance, covariance)
    scale = xp.sqrt(xp.where(variance > 0, variance, 1 + mean**2))
    correlation = covariance / xp.outer(scale, scale)
    root: HostArray
    inverse_root: HostArray
    if traced:
        redundant = np.zeros((d, d))
        regular = correlation + _TRACED_RIDGE * d * numerics.epsilon() * jnp.eye(d)
        root = linalg.cholesky(regular)
        inverse_root = linalg.whiten(regular)[0]
    else:
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        rounding = numerics.epsilon() ** 2 * (1 + mean**2 / scale**2) @ eigenvectors**2
        tolerance = _EIGENVALUE_ERROR * d + np.minimum(margin * rounding, ceiling)
        directions = eigenvectors[:, eigenvalues < tolerance]
        redundant = directions @ directions.T
        root = np.linalg.cholesky(correlation + jitter * redundant)
        inverse_root = np.linalg.inv(root)
    return ColumnWhitening(scale, scale[:, None] * root, inverse_root / scale, redundant)
