"""The moments from which a Gaussian's starting values are estimated.

There are no parameters yet, so the E-step cannot supply them: it needs a mean to centre the rows
on, and a covariance to predict missing cells with.
"""

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.e_step import weighted_sums

# Each variance is raised by this share, so that a start is valid even if its rows lie in a plane.
_EXTRA_VARIANCE = 1e-3
# Building d²/2 features a row pays only with fewer columns than this for each component.
_COLUMNS_PER_COMPONENT = 4
# A bound on the relative error of a raw second moment, in units of the machine epsilon.
_RAW_MOMENT_ERROR = 16


def starting_moments(
    layout: Layout, rows: Rows, responsibilities: Array, variance: Array | float
) -> Moments:
    """Return each component's approximate moments under ``responsibilities (k, n)``.

    ``variance (d,)`` is that of the whole data. It is used for the missing cells of a column of
    which a component has observed too little to have a variance of its own.
    """
    k, d = len(responsibilities), rows.values.shape[1]
    if rows.missing is False and (not layout.dense or d < _COLUMNS_PER_COMPONENT * k):
        moments = _from_raw_moments(layout, rows, responsibilities)
    else:
        moments = _from_observed_cells(layout, rows, responsibilities, variance)
    extra = layout.from_diagonal(_EXTRA_VARIANCE * layout.diagonal(moments.scatter))
    return moments.replace(scatter=moments.scatter + extra)


def _from_observed_cells(
    layout: Layout, rows: Rows, responsibilities: Array, variance: Array | float
) -> Moments:
    """Compute the moments as if each missing cell were independent of the rest of its row."""
    x = rows.values.T
    count = responsibilities.sum(axis=1)
    observed = (rows.weights > 0) & ~jnp.isnan(x)
    n_observed = numerics.matmul(responsibilities, observed.T.astype(x.dtype))
    total = numerics.matmul(responsibilities, jnp.where(observed, x, 0).T)
    mean = numerics.divide(total, n_observed)
    offsets = jnp.where(observed, x - mean[:, :, None], 0)
    moments = Moments.from_sums(mean, count, *weighted_sums(layout, offsets, responsibilities))

    # Each missing cell adds its column's variance to the diagonal of the scatter.
    own_variance = numerics.divide(layout.diagonal(moments.scatter), n_observed)
    n_missing = jnp.maximum(count[:, None] - n_observed, 0)
    extra = n_missing * jnp.where(own_variance > 0, own_variance, variance)
    return moments.replace(scatter=moments.scatter + layout.from_diagonal(extra))


def _from_raw_moments(layout: Layout, rows: Rows, responsibilities: Array) -> Moments:
    """Compute the moments of complete rows from features [1, x, x xᵀ] that all restarts share."""
    d = rows.values.shape[1]
    x = jnp.where(rows.weights > 0, rows.values.T, 0)
    centre = numerics.matmul(x, rows.weights / rows.weights.sum())
    offsets = jnp.where(rows.weights > 0, x - centre[:, None], 0)
    features = jnp.concatenate([jnp.ones_like(offsets[:1]), offsets, layout.squares(d)(offsets)])
    sums = numerics.matmul(responsibilities, features.T)
    second = layout.unpack(sums[:, d + 1 :], d)
    # Subtracting the squared mean cancels digits. Add as much as that can lose, so that the
    # scatter stays positive definite.
    error = layout.from_diagonal(_RAW_MOMENT_ERROR * numerics.epsilon() * layout.diagonal(second))
    return Moments.from_sums(centre, sums[:, 0], sums[:, 1 : d + 1], second + error)
