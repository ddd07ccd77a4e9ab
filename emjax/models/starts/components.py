"""Starting components: cluster the rows, fit one component to each cluster, and match them up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core.data.containers import Rows
from emjax.core.family import Family
from emjax.core.types import Array, Fixed, Key, Params
from emjax.models.starts import matching
from emjax.models.starts.partition import partition
from emjax.models.starts.recipes import Recipe


class Clusters(NamedTuple):
    """The clusters of a start, in the order in which they were drawn.

    Attributes:
        params: the family's, with one component fitted to each cluster.
        counts: ``(k,)``, the weight of each cluster's rows.
        scores: ``(k, k)``, how well the values given for component i suit cluster j.
        movable: ``(k,)``, false for a cluster that labels tie to its component.
    """

    params: Params
    counts: Array
    scores: Array
    movable: Array


def draw_clusters(
    key: Key,
    family: Family,
    k: int,
    rows: Rows,
    points: Array,
    recipe: Recipe,
    given: Fixed,
    n_active: Array | int | None = None,
) -> Clusters:
    """Cluster ``points (n, e)``, one for each of ``rows``, and fit ``family`` to the clusters.

    ``given`` holds those of the family's parameters that a user supplied. If ``n_active`` is given,
    only the first so many clusters get rows.
    """
    centres = given.get("mean")
    # Means are centres only for a family that clusters the values as they are.
    if centres is not None and (centres.shape != (k, points.shape[1]) or points is not rows.values):
        centres = None
    shares = partition(key, points, rows, k, recipe, centres, n_active)
    params = family.start(jax.random.fold_in(key, 2), rows, shares)
    movable = jnp.ones(k, bool)
    if rows.labels is not None:
        movable = ~((rows.labels == jnp.arange(k)[:, None]) & (rows.weights > 0)).any(axis=1)
    scores = matching.family_scores(family, params, given, rows, shares)
    return Clusters(params, shares.sum(axis=1), scores, movable)
