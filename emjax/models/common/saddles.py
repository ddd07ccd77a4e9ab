"""Finds components that coincide. EM cannot separate them, so a fit stops there as if converged."""

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.family import Family
from emjax.core.types import Array, Params
from emjax.models.starts.coordinates import even_places
from emjax.models.starts.matching import bounded

_ROWS_COMPARED = 256
# Components coincide if their log densities differ by less than this in mean square. For two
# Gaussians of one shape, that is a tenth of a standard deviation between the means.
_MEAN_SQUARE = 0.01


def coinciding(log_densities: Array, weights: Array, shares: Array) -> Array:
    """Which pairs ``(k, k)`` of different components give their rows the same densities.

    Args:
        log_densities: ``(k, n)``.
        weights: ``(n,)``, of the rows.
        shares: ``(k,)``, of the components. One that is empty coincides with no other.
    """
    logs = bounded(log_densities)
    members = numerics.softmax(logs + numerics.safe_log(shares)[:, None], weights=weights)[0]
    squares = (members[:, None] * (logs[:, None] - logs) ** 2).sum(axis=2)
    near = squares < _MEAN_SQUARE * members.sum(axis=1, keepdims=True)
    return near & near.T & ~jnp.eye(len(logs), dtype=bool)


def coinciding_on_rows(family: Family, params: Params, rows: Rows, shares: Array) -> Array:
    """`coinciding` for the components ``params`` of a family, on a sample of the ``rows``."""
    if rows.labels is not None:  # Labels tell components apart, however alike they are.
        return jnp.zeros((len(shares), len(shares)), bool)
    if (n := len(rows.weights)) > _ROWS_COMPARED:
        index = (n * even_places(_ROWS_COMPARED)).astype(int)
        rows = jax.tree.map(lambda leaf: leaf[index], rows)
    return coinciding(family.kernel(params).log_densities(rows), rows.weights, shares)


def move_alike(transition: Array) -> Array:
    """Which pairs ``(k, k)`` of states have the same chances of moving to each third state.

    States that emit alike are still distinct if they differ in this, as in a model of durations.
    """
    k = len(transition)
    own = jnp.eye(k, dtype=bool)
    differences = jnp.where(own | own[:, None], 0, transition - transition[:, None])
    return (differences**2).sum(axis=2) < _MEAN_SQUARE**2
