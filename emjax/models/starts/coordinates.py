"""Coordinates in which k-means may see clusters. None depends on the units of the columns.

Points are laid out columns × rows, ``(e, n)``.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.types import Array, HostArray
from emjax.models.starts.recipes import Recipe

# Quantiles come from a sample of this size, since sorting is slow.
_SORTED_ROWS = 512
# A spacing spans this many rows of that sample: few enough to lie within a small cluster.
_SPACING = 8
# The mean log spacing of a standard normal sample, from its entropy ½ log 2πe.
_NORMAL_SPACING = 0.5 * np.log(2 * np.pi * np.e) + np.log(_SPACING / _SORTED_ROWS)
# Trimming can drop this many rows of that sample at each end of a column: 2%.
_TAIL_ROWS = 10
# A column that is this much wider than its clusters counts as plainly clustered.
_PLAINLY_CLUSTERED = 2.0
# Whitening costs the square of the number of columns, and needs many more rows than that.
_MOST_WHITENED = 64
# Added to the correlations' diagonal, so that redundant columns can be whitened too.
_RIDGE = 1e-5
# Projection pursuit follows one random direction for each column, up to this many.
_MOST_PROJECTIONS = 8
# It takes two steps for each column, since the search gets harder, up to this many.
_MOST_PURSUIT_STEPS = 16


class Columns(NamedTuple):
    """Robust summaries of the columns, each ``(e, 1)``.

    Attributes:
        median: the middle value.
        width: the standard deviation of a normal distribution with the column's entropy. Unlike
            the column's own, it does not grow as its clusters move apart.
        low: a value below this is an outlier.
        high: a value above this is an outlier.
    """

    median: Array
    width: Array
    low: Array
    high: Array


def standardise(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The points with mean 0 and variance 1, and 0 where missing; and the mean and scale used."""
    observed = jnp.where(jnp.isnan(points), 0, weights)

    def average(values: Array) -> Array:
        total = jnp.where(observed > 0, observed * values, 0).sum(axis=1, keepdims=True)
        return numerics.divide(total, observed.sum(axis=1, keepdims=True))

    mean = average(points)
    scale = jnp.sqrt(average((points - mean) ** 2))
    return jnp.where(observed > 0, numerics.divide(points - mean, scale), 0), mean, scale


def summarise(sample: Array) -> Columns:
    """The summaries of an `even_sample` of standardised points. The entropy is Vasicek's (1976)."""
    ordered = jnp.sort(sample, axis=1, stable=False)
    spacings = ordered[:, _SPACING:] - ordered[:, :-_SPACING]
    # Tied values are left out, or every discrete column would seem infinitely narrow.
    untied = spacings > 0
    logs = jnp.log(jnp.where(untied, spacings, 1)).sum(axis=1, keepdims=True)
    mean_log = numerics.divide(logs, untied.sum(axis=1, keepdims=True, dtype=logs.dtype))
    low, median, high = (ordered[:, i, None] for i in (_TAIL_ROWS, _SORTED_ROWS // 2, ~_TAIL_ROWS))
    margin = jnp.where(high > low, high - low, jnp.inf)
    width = jnp.exp(jnp.minimum(mean_log - _NORMAL_SPACING, 0))
    return Columns(median, width, low - margin, high + margin)


def even_places(count: int) -> np.ndarray:
    """``count`` numbers that cover 0 to 1 evenly, yet follow no period that rows may have."""
    golden_ratio = (np.sqrt(5) + 1) / 2
    return np.arange(1, count + 1) * golden_ratio % 1


def even_sample(weights: Array) -> Array:
    """The indices of some hundred rows, each as often as its weight deserves."""
    return rows_at(even_places(_SORTED_ROWS).astype(weights.dtype), weights, side="right")


def rows_at(places: HostArray, weights: Array, side: Literal["left", "right"]) -> Array:
    """The rows at ``places`` from 0 to 1, if each row takes up room in proportion to its weight.

    ``side`` says which row gets a place that lies exactly on the border between two.
    """
    cumulative = jnp.cumsum(weights)
    index = jnp.searchsorted(cumulative, places * cumulative[-1], side=side)
    return jnp.minimum(index, len(weights) - 1)


def trimmed(z: Array, weights: Array, columns: Columns, recipe: Recipe) -> Array:
    """The ``weights``, with zero for the outliers if the recipe ignores those."""
    outlying = ((z < columns.low) | (z > columns.high)).any(axis=0)
    kept = jnp.where(outlying & (recipe.trim > 0), 0, weights)
    # With many heavy-tailed columns, most rows are extreme in one of them.
    return jnp.where(2 * kept.sum() > weights.sum(), kept, weights)


def column_factors(ratio: Array, recipe: Recipe, uniforms: Array) -> Array:
    """What the recipe multiplies each standardised column by, ``(e, 1)``.

    Args:
        ratio: ``(e, 1)``, each column's standard deviation over its `Columns.width`.
        recipe: gives the focus, and whether to take a subset.
        uniforms: ``(e + 1,)`` random numbers.
    """
    ratio = jnp.maximum(ratio, 1)
    # Beyond a focus of 1 the ratio is capped, or a distant cluster in one column would hide the
    # nearer ones in the others.
    fade = jnp.minimum(ratio, _PLAINLY_CLUSTERED) ** jnp.maximum(recipe.focus - 1, 0)
    factors = ratio ** jnp.minimum(recipe.focus, 1) * fade
    # The share of the columns that a subset keeps is itself random, and often small.
    dropped = uniforms[1:] > jnp.maximum(uniforms[0] ** 2, uniforms[1:].min())
    return jnp.where(dropped[:, None] & (recipe.subset > 0), 0, factors)


def transform(z: Array, weights: Array, recipe: Recipe, centre: Array, seeds: Array) -> Array:
    """The points after the recipe's steps that mix the columns, which may add a few.

    Args:
        z: points with mean zero.
        weights: ``(n,)``.
        recipe: says which steps to take.
        centre: ``(e, 1)``, what a radial recipe measures from.
        seeds: ``(e,)`` random rows, which give the projections their first directions.
    """
    shares = weights / weights.sum()
    squares = ((z - centre) ** 2).sum(axis=0)
    # The offset keeps the logarithm finite for a row that lies on the centre.
    offset = 1e-3 * jnp.exp((shares * jnp.log(jnp.where(squares > 0, squares, 1))).sum())
    radius = jnp.log(squares + offset)
    if 1 < len(z) <= _MOST_WHITENED:
        cov = numerics.matmul(z * shares, z.T)
        variances = linalg.diagonal(cov)
        ridge = jnp.diag(jnp.where(variances > 0, _RIDGE * variances, 1))
        white = numerics.matmul(linalg.whiten(cov + ridge)[0], z)
        white = jnp.where(jnp.isfinite(white).all(), white, z)
        projections = _least_gaussian(white, shares, white.T[seeds[:_MOST_PROJECTIONS]])
        z = jnp.concatenate([jnp.where(recipe.whiten, white, z), recipe.pursuit * projections])
    first = jnp.arange(len(z))[:, None] == 0
    return jnp.where(recipe.radial, first * radius, z)


def _least_gaussian(white: Array, shares: Array, directions: Array) -> Array:
    """Projections ``(m, n)`` of white points that are far from normal, scaled by how far.

    Each of ``directions (m, e)`` climbs by FastICA's fixed-point iteration on Hyvärinen's (1998)
    approximation to negentropy, which has one term for skewness and one for kurtosis.
    """

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = jnp.sqrt((state[0] ** 2).sum(axis=1, keepdims=True))
        direction = numerics.divide(state[0], length)
        s = numerics.matmul(direction, white)
        bell = shares * jnp.exp(-(s**2) / 2)
        odd = (s * bell).sum(axis=1, keepdims=True)
        even = bell.sum(axis=1, keepdims=True) - 0.5**0.5
        a, b = 7.4129 * odd, 33.6694 * even
        slope = (a * (1 - s**2) - b * s) * bell
        curvature = ((a * s * (s**2 - 3) + b * (s**2 - 1)) * bell).sum(axis=1, keepdims=True)
        return numerics.matmul(slope, white.T) - curvature * direction, s, a * odd + b * even

    m, n = len(directions), len(shares)
    start = directions, jnp.zeros((m, n), white.dtype), jnp.zeros((m, 1), white.dtype)
    _, projections, negentropy = lax.fori_loop(
        0, min(2 * len(white), _MOST_PURSUIT_STEPS), step, start
    )
    lengths = numerics.divide(negentropy, jnp.sqrt((negentropy**2).sum()))
    return projections * lengths
