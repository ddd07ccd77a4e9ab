"""Rough partitions of the rows, which an M-step turns into starting parameters."""

import functools

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.types import Array, Key
from emjax.models.starts import coordinates
from emjax.models.starts.kmeans import k_means, means, n_candidates, squared_distances
from emjax.models.starts.recipes import Recipe

_SAMPLE_ROWS = 4096
# A row's trace in another component fades beyond this many cluster widths from its centre.
_TRACE_REACH = 3.0


def subsample(key: Key, rows: Rows, k: int) -> tuple[Array, Rows]:
    """Draw enough rows to start ``k`` components. Returns their indices and the rows.

    A start then costs the same however many rows exist. The sample is stratified, and its weights
    make up for the rows' unequal chances.
    """
    size = max(_SAMPLE_ROWS, 64 * k)
    if len(rows.weights) <= size:
        return jnp.arange(len(rows.weights)), rows
    chance = (rows.weights > 0).astype(rows.weights.dtype)
    if rows.labels is not None:
        # However few the labelled rows are, they make up half of the sample.
        labelled = rows.labels >= 0
        chance *= jnp.where(labelled, numerics.divide(chance.sum(), (chance * labelled).sum()), 1)
    strata = (jnp.arange(size) + 1 - jax.random.uniform(key, (size,))) / size
    index = coordinates.rows_at(strata, chance, side="left")
    sample = jax.tree.map(lambda leaf: leaf[index], rows)
    return index, sample.replace(weights=numerics.divide(sample.weights, chance[index]))


def partition(
    key: Key, points: Array, rows: Rows, k: int, recipe: Recipe, centres: Array | None = None
) -> Array:
    """Weighted responsibilities ``(k, n)`` from clustering ``points (n, e)``, in any units.

    Args:
        key: the source of randomness.
        points: one for each of ``rows``; NaN counts as the column's mean.
        rows: supplies weights and labels.
        k: the number of components.
        recipe: how to cluster.
        centres: ``(k, e)``, centres to keep, with NaN for what is to be drawn.
    """
    # A centre may be known in some columns only, so the columns must then stay apart.
    mixes = centres is None and recipe.may_mix_columns
    return _partition(key, points, rows, recipe, centres, k=k, mixes=mixes)


# Under jit, the trace that finds the parameters' shapes also serves the program that draws them.
@functools.partial(jax.jit, static_argnames=("k", "mixes"))
def _partition(
    key: Key,
    points: Array,
    rows: Rows,
    recipe: Recipe,
    centres: Array | None,
    *,
    k: int,
    mixes: bool,
) -> Array:
    e, tries = points.shape[1], n_candidates(k)
    uniforms = jax.random.uniform(key, (k * tries + 2 * e + 1,))
    for_seeds, for_subset, for_pursuit = jnp.split(uniforms, [k * tries, k * tries + e + 1])

    standard, mean, scale = coordinates.standardise(points.T, rows.weights)
    sample = coordinates.even_sample(rows.weights)
    columns = coordinates.summarise(standard[:, sample])
    weights = coordinates.trimmed(standard, rows.weights, columns, recipe)
    # Outliers inflate the first scale, so the columns are standardised again without them.
    _, shift, spread = coordinates.standardise(standard, weights)
    factors = coordinates.column_factors(spread / columns.width, recipe, for_subset)

    def place(standard: Array) -> Array:
        return (standard - shift) * numerics.divide(factors, spread)

    z = place(standard)
    if centres is not None:
        centres = place(numerics.divide(centres.T - mean, scale)).T
    if mixes:
        seeds = sample[(for_pursuit * len(sample)).astype(int)]
        z = coordinates.transform(z, weights, recipe, place(columns.median), seeds)
    rows_used = rows.replace(weights=weights)
    cluster = k_means(z, rows_used, recipe, for_seeds.reshape(k, tries), centres)
    return _with_traces(cluster, (standard - columns.median) / columns.width, rows.weights, k)


def partition_in_own_units(
    key: Key, rows: Rows, k: int, recipe: Recipe, centres: Array | None
) -> Array:
    """Each row's cluster ``(n,)``, for a model that takes distances in the data's own units."""
    z, mean, scale = coordinates.standardise(rows.values.T, rows.weights)
    unit = jnp.where(scale.max() > 0, scale.max(), 1)
    centres = None if centres is None else (centres - mean.T) / unit
    uniforms = jax.random.uniform(key, (k, n_candidates(k)))
    return k_means(z * scale / unit, rows, recipe._replace(own_variances=0), uniforms, centres)


def _with_traces(cluster: Array, z: Array, weights: Array, k: int) -> Array:
    """Responsibilities in which each component also has a trace of the other rows.

    The traces come to one row at most. They keep a component from starting out singular or with a
    probability of zero. They fade with the squared distance in ``z (e, n)``, or else a distant
    cluster would inflate the covariance of every component.
    """
    members = cluster == jnp.arange(k)[:, None]
    distances = squared_distances(z, means(z, weights * members, 0))
    n = jnp.maximum((weights > 0).sum(), 10 * k).astype(weights.dtype)
    traces = jnp.where(members, 0, 1 / n / (1 + distances / (len(z) * _TRACE_REACH**2)))
    return weights * jnp.where(members, 1 - traces.sum(axis=0), traces)
