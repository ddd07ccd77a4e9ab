"""The location, spread and rounding of the whole data, as a Gaussian family records them.

The fast E-step works in the coordinates that whiten the data. The M-step and the tests for a
collapsed component take their floors on the variance from here.
"""

import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.module import Module
from emjax.core.numerics.whitening import whiten_columns
from emjax.core.types import Array, HostArray
from emjax.families.gaussian.covariance import Layout

# A redundant direction gets this share of the columns' variance. A constant column gets this share
# of its value as its standard deviation. Either is small, yet well above the rounding of float32.
_JITTER = 1e-3
# Jitter changes the estimates, so the test for a redundant direction is strict. Its variance must
# be within the data's rounding, and under this share of the columns' variance.
_MAX_REDUNDANT_VARIANCE = 1e-8
# Whitening magnifies rounding errors. It is not used if the largest variance inflation factor,
# times the machine epsilon, is above this.
_MAX_INFLATED_ROUNDING = 0.01


class Whitening(Module):
    """Coordinates in which the data has zero mean and the identity as its covariance.

    Matrices are stored as the covariance type stores them: in full, or as their diagonals.

    Attributes:
        centre: ``(d,)``, the mean of each column.
        variance: ``(d,)``, the variance of each column.
        factor: L, where L Lᵀ is the data's covariance. It is None if that is too ill-conditioned to
            use, or if the data is traced.
        whitener: L⁻¹, or None.
        jitter: a variance for each direction in which the data does not vary at all, where the
            likelihood would otherwise be infinite. It is zero for ordinary data.
        quantisation_variance: ``(d,)``, step² / 12 for a column that is recorded in whole steps.
            That is the variance that rounding to such steps adds.
        has_missing: whether any cell is missing; None if the data is traced.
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
        """Return the whitening of the data that ``columns`` summarises."""
        traced = numerics.is_traced(columns)
        columns = lax.stop_gradient(columns) if traced else columns
        xp = numerics.namespace(columns)
        centre, variance = columns.mean, columns.variance

        # A spherical covariance has one variance, which is zero only if all columns are constant.
        needs_jitter = -layout.variance_floors(-variance) == 0
        column_jitter = xp.where(needs_jitter, (_JITTER * xp.maximum(xp.abs(centre), 1)) ** 2, 0)
        jitter = layout.from_diagonal(column_jitter)
        substitute = xp.where(needs_jitter, column_jitter, variance.max())
        positive_variance = xp.where(variance > 0, variance, substitute)

        # The residual variance of a column is the part that the other columns do not explain.
        factor = whitener = None
        residual_variance = variance
        if layout.dense and not traced:
            white = whiten_columns(
                centre,
                positive_variance,
                _covariance(columns, positive_variance),
                jitter=_JITTER,
                margin=1,
                ceiling=_MAX_REDUNDANT_VARIANCE,
            )
            jitter = jitter + _JITTER * white.redundant * np.outer(white.scale, white.scale)
            residual_variance = 1 / xp.sum(white.whitener**2, axis=0)
            inflation = (variance / residual_variance).max()
            if inflation * numerics.epsilon() <= _MAX_INFLATED_ROUNDING:
                factor, whitener = white.factor, white.whitener
        elif not traced:
            factor = xp.sqrt(positive_variance)
            whitener = 1 / factor

        # A component narrower than the quantisation variance counts as collapsed. The cap ensures
        # that the data as a whole never does, as it would with a rare indicator column.
        cap = residual_variance / (4 * len(centre))
        quantisation_variance = xp.minimum(columns.step**2 / 12, cap)
        quantisation_variance = layout.variance_floors(
            xp.where(needs_jitter, 0, quantisation_variance)
        )
        return cls(centre, variance, factor, whitener, jitter, quantisation_variance, has_missing)


def _covariance(columns: Columns, positive_variance: HostArray) -> np.ndarray:
    """Return the covariance of the complete rows, with a positive variance for constant columns.

    If fewer than half of the rows are complete, the columns are taken to be uncorrelated.
    """
    joint = columns.joint
    if joint is None or joint.count < columns.marginal.count.max() / 2:
        return np.diag(positive_variance)
    substitutes = np.where(columns.variance == 0, positive_variance, 0)
    return np.asarray(joint.scatter / joint.count) + np.diag(substitutes)
