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
    chance = counted = (rows.weights > 0).astype(rows.weights.dtype)
    if rows.labels is not None:
        # However few the labelled rows are, they make up half of the sample.
        labelled = rows.labels >= 0
        chance *= jnp.where(labelled, numerics.divide(chance.sum(), (chance * labelled).sum()), 1)
    strata = (jnp.arange(size) + 1 - jax.random.uniform(key, (size,))) / size
    # If only rows of weight zero make the data look large, take each of the others once.
    takes_all = counted.sum() <= size
    chance = jnp.where(takes_all, counted, chance)
    strata = jnp.where(takes_all, (jnp.arange(size) + 0.5) / counted.sum(), strata)
    index = coordinates.rows_at(strata, chance, side="left")
    sample = jax.tree.map(lambda leaf: leaf[index], rows)
    weights = numerics.divide(sample.weights, chance[index]) * (strata <= 1)
    return index, sample.replace(weights=weights)


def partition(
    key: Key,
    points: Array,
    rows: Rows,
    k: int,
    recipe: Recipe,
    centres: Array | None = None,
    n_active: Array | int | None = None,
) -> Array:
    """Weighted responsibilities ``(k, n)`` from clustering ``points (n, e)``, in any units.

    Args:
        key: the source of randomness.
        points: one for each of ``rows``; NaN counts as the column's mean.
        rows: supplies weights and labels.
        k: the number of components.
        recipe: how to cluster.
        centres: ``(k, e)``, centres to keep, with NaN for what is to be drawn.
        n_active: if given, only the first so many components get rows. They get the same rows as
            they would if there were no others.
    """
    # A centre may be known in some columns only, so the columns must then stay apart.
    mixes = centres is None and recipe.may_mix_columns
    n_active = k if n_active is None else n_active
    return _partition(key, points, rows, recipe, centres, n_active, k=k, mixes=mixes)


# Under jit, the trace that finds the parameters' shapes also serves the program that draws them.
@functools.partial(jax.jit, static_argnames=("k", "mixes"))
def _partition(
    key: Key,
    points: Array,
    rows: Rows,
    recipe: Recipe,
    centres: Array | None,
    n_active: Array,
    *,
    k: int,
    mixes: bool,
) -> Array:
    for_seeds, for_subset, for_pursuit = _uniforms(key, k, n_active, points.shape[1])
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
    cluster = k_means(z, rows_used, recipe, for_seeds, centres, n_active)
    in_widths = (standard - columns.median) / columns.width
    return _with_traces(cluster, in_widths, rows.weights, k, n_active)


def _uniforms(key: Key, k: int, n_active: Array, e: int) -> tuple[Array, Array, Array]:
    """Draw the random numbers for the seeds, for a subset of ``e`` columns, and for projections.

    JAX's first numbers from a key do not depend on how many are drawn. So the numbers are dealt
    out as they would be for ``n_active`` clusters, which makes them independent of ``k``.
    """
    most = n_candidates(k)
    uniforms = jax.random.uniform(key, (k * most + 2 * e + 1,))
    tries = jnp.array([n_candidates(count) for count in range(k + 1)])[n_active]
    # A cluster's surplus candidates repeat its last one.
    for_seeds = uniforms[tries * jnp.arange(k)[:, None] + jnp.minimum(jnp.arange(most), tries - 1)]
    rest = jax.lax.dynamic_slice_in_dim(uniforms, n_active * tries, 2 * e + 1)
    return for_seeds, rest[: e + 1], rest[e + 1 :]


def partition_in_own_units(
    key: Key, rows: Rows, k: int, recipe: Recipe, centres: Array | None
) -> Array:
    """Each row's cluster ``(n,)``, for a model that takes distances in the data's own units."""
    z, mean, scale = coordinates.standardise(rows.values.T, rows.weights)
    unit = jnp.where(scale.max() > 0, scale.max(), 1)
    centres = None if centres is None else (centres - mean.T) / unit
    uniforms = jax.random.uniform(key, (k, n_candidates(k)))
    return k_means(z * scale / unit, rows, recipe._replace(own_variances=0), uniforms, centres, k)


def _with_traces(cluster: Array, z: Array, weights: Array, k: int, n_active: Array) -> Array:
    """Responsibilities in which each active component also has a trace of the other rows.

    The traces come to one row at most. They keep a component from starting out singular or with a
    probability of zero. They fade with the squared distance in ``z (e, n)``, or else a distant
    cluster would inflate the covariance of every component.
    """
    members = cluster == jnp.arange(k)[:, None]
    distances = squared_distances(z, means(z, weights * members, 0))
    n = jnp.maximum((weights > 0).sum(), 10 * n_active).astype(weights.dtype)
    is_idle = jnp.arange(k)[:, None] >= n_active
    traces = jnp.where(members | is_idle, 0, 1 / n / (1 + distances / (len(z) * _TRACE_REACH**2)))
    return weights * jnp.where(members, 1 - traces.sum(axis=0), traces)
