"""k-means for a start: greedy seeding, then Lloyd's iterations. Points are columns × rows.

A row's cost in a cluster is its squared distance from the centre. If the recipe gives clusters
their own variances, it is minus twice the row's log density under a spherical Gaussian instead,
which tells a tight cluster from a wide one around it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.types import Array
from emjax.models.starts.recipes import Recipe

# Up to this many columns, a distance is one fused pass over the rows.
_FUSED_COLUMNS = 4
# Beyond this many, distances come from a matrix product. That is faster, but it blurs clusters
# that lie thousands of their widths from the origin.
_EXACT_COLUMNS = 32
# A floor on a cluster's variance, for tied rows. Points are in units of about a cluster's width.
_LEAST_VARIANCE = 1e-6
# A candidate centre takes its first variance from the nearest of about this many rows.
_NEIGHBOURS = 32


class Spheres(NamedTuple):
    """Clusters of the points.

    Attributes:
        centres: ``(k, e)``.
        variances: ``(k, 1)``.
        distances: ``(k, n)``, the squared distance of each point from each centre.
    """

    centres: Array
    variances: Array
    distances: Array

    @property
    def costs(self) -> Array:
        """The cost ``(k, n)`` of each point in each cluster."""
        return self.distances / self.variances + self.centres.shape[1] * jnp.log(self.variances)

    def refitted(self, z: Array, shares: Array, known: Array, recipe: Recipe) -> "Spheres":
        """The clusters fitted to their rows' ``shares (k, n)``, but for the ``known`` centres."""
        centres = jnp.where(jnp.isnan(known), means(z, shares, self.centres), known)
        distances = squared_distances(z, centres)
        squares = (shares * distances).sum(axis=1, keepdims=True)
        count = len(z) * shares.sum(axis=1, keepdims=True)
        variances = numerics.divide(squares, count, self.variances)
        return Spheres(centres, _used_variances(variances, recipe), distances)


def n_candidates(k: int) -> int:
    """How many rows greedy seeding tries for each of ``k`` centres."""
    return 2 + k.bit_length()


def k_means(
    z: Array,
    rows: Rows,
    recipe: Recipe,
    uniforms: Array,
    centres: Array | None,
    n_active: Array | int,
) -> Array:
    """The cluster ``(n,)`` of each of the points ``z (e, n)``.

    Args:
        z: the points.
        rows: supplies weights and labels. A labelled row keeps its label.
        recipe: how to seed and how long to iterate.
        uniforms: ``(k, n_candidates(k))`` random numbers.
        centres: ``(k, e)``, centres to keep, with NaN for what is to be drawn; or None.
        n_active: only the first so many of the ``k`` clusters get rows.
    """
    k, weights = len(uniforms), rows.weights
    known = jnp.full((k, len(z)), jnp.nan, z.dtype)
    if rows.labels is not None:
        known = means(z, weights * (rows.labels == jnp.arange(k)[:, None]), known)
    if centres is not None:
        # A centre that repeats an earlier one would get no rows, so it is drawn instead.
        repeats = jnp.tril((centres[:, None] == centres).all(axis=2), -1).any(axis=1, keepdims=True)
        known = jnp.where(jnp.isnan(centres) | repeats, known, centres)
    if rows.labels is not None or centres is not None:
        recipe = recipe._replace(own_variances=0)
    seeds = _seed(z, weights, known, uniforms, recipe, n_active)
    cluster = _lloyd(z, weights, seeds, known, recipe, n_active)
    return cluster if rows.labels is None else jnp.where(rows.labels >= 0, rows.labels, cluster)


def squared_distances(z: Array, centres: Array) -> Array:
    """From each of ``centres (k, e)`` to each of the points ``z (e, n)``, as ``(k, n)``."""
    if len(z) <= _FUSED_COLUMNS:
        return numerics.fused_sum((z[j] - centres[:, j, None]) ** 2 for j in range(len(z)))
    if len(z) <= _EXACT_COLUMNS:
        return ((z - centres[:, :, None]) ** 2).sum(axis=1)
    squares = (centres**2).sum(axis=1, keepdims=True) + (z**2).sum(axis=0)
    return jnp.maximum(squares - 2 * numerics.matmul(centres, z), 0)


def means(z: Array, shares: Array, otherwise: Array | float) -> Array:
    """The means ``(k, e)`` of the points under ``shares (k, n)``; ``otherwise`` without any."""
    return numerics.divide(numerics.matmul(shares, z.T), shares.sum(1, keepdims=True), otherwise)


def _used_variances(variances: Array, recipe: Recipe) -> Array:
    """The clusters' own ``variances`` if the recipe gives them any, and otherwise 1."""
    return jnp.where(recipe.own_variances, jnp.maximum(variances, _LEAST_VARIANCE), 1)


def _seed(
    z: Array, weights: Array, known: Array, uniforms: Array, recipe: Recipe, n_active: Array | int
) -> Spheres:
    """Clusters at random rows, one after another, as by Arthur and Vassilvitskii (2007).

    With variances of their own, the first cluster covers all the rows, and each later one takes
    over those that it explains better.
    """
    counted = weights > 0
    rank = jnp.cumsum(counted, dtype=jnp.int32)
    stride = jnp.maximum(lax.div(rank[-1], jnp.int32(_NEIGHBOURS)), 1)
    is_neighbour = counted & (lax.rem(rank - 1, stride) == 0)
    last_row = (rank < rank[-1]).sum(dtype=jnp.int32)

    def add_cluster(j: Array, state: tuple[Array, Spheres]) -> tuple[Array, Spheres]:
        lowest, chosen = state  # Each row's lowest cost so far, and the clusters so far.
        given, u = known[j], uniforms[j]
        excess = lowest - jnp.where(counted, lowest, 0).min(initial=0)
        excess = jnp.where(jnp.isfinite(lowest), excess, 1) * counted
        chance = jnp.where(excess > 0, (excess / excess.max()) ** recipe.spread, 0)
        cumulative = jnp.cumsum(weights * chance)
        passed = cumulative <= u[:, None] * cumulative[-1]
        index = passed.sum(axis=1, dtype=z.dtype).astype(jnp.int32)  # Floats add faster on a CPU.
        centres = jnp.where(jnp.isnan(given), z.T[jnp.minimum(index, last_row)], given)
        distances = squared_distances(z, centres)
        near = jnp.where(is_neighbour & (distances > 0), distances, jnp.inf).min(1, keepdims=True)
        variances = _used_variances(jnp.where(near < jnp.inf, near / len(z), 0), recipe)
        candidates = Spheres(centres, variances, distances)
        # Candidates with a common variance stay on their rows, as in k-means++.
        kept = jnp.where(recipe.own_variances, jnp.nan, centres)
        candidates = candidates.refitted(z, weights * (candidates.costs <= lowest), kept, recipe)
        costs = jnp.minimum(lowest, candidates.costs)
        best = jnp.where(recipe.greedy, (weights * costs).sum(axis=1).argmin(), 0)
        is_new = jnp.arange(len(known))[:, None] == j
        chosen = jax.tree.map(
            lambda new, old: jnp.where(is_new, new[best], old), candidates, chosen
        )
        return costs[best], chosen

    to_known = squared_distances(z, known)
    lowest = jnp.where(jnp.isnan(to_known), jnp.inf, to_known).min(axis=0)
    # Under vmap, a loop is traced once more if its first state is the same for all restarts. So
    # these placeholders are made from the random numbers, of which only the shape matters.
    ones = 1 + 0 * uniforms[:, :1]
    blank = Spheres(ones * jnp.ones_like(known), ones, ones * jnp.ones_like(to_known))
    return lax.fori_loop(0, n_active, add_cluster, (lowest, blank))[1]


def _lloyd(
    z: Array, weights: Array, seeds: Spheres, known: Array, recipe: Recipe, n_active: Array | int
) -> Array:
    """Each row's cluster ``(n,)`` after k-means has moved the centres that are not known."""
    State = tuple[Array, Spheres, Array, Array]
    clusters = jnp.arange(len(known))[:, None]

    def step(state: State) -> State:
        count, spheres, previous, _ = state
        costs = spheres.costs - len(z) * jnp.log(spheres.variances.min())
        cluster = _cheapest(jnp.where(clusters < n_active, costs, jnp.inf))
        moved = spheres.refitted(z, weights * (cluster == clusters), known, recipe)
        return count + 1, moved, cluster, (cluster != previous).any()

    start = jnp.int32(0), seeds, jnp.full(len(weights), -1, jnp.int32), jnp.array(True)
    return lax.while_loop(lambda s: (s[0] <= recipe.lloyd_steps) & s[3], step, start)[2]


def _cheapest(costs: Array) -> Array:
    """The argmin ``(n,)`` of non-negative ``costs (k, n)``.

    A minimum is several times faster than an argmin on a CPU, so each cost carries its cluster's
    number in its last bits. Comparing with the minimum instead would fail, since XLA may compute a
    cost twice and round it in two ways.
    """
    mask = jnp.int32(2 ** len(costs).bit_length() - 1)
    bits = jnp.clip(costs, 1e-30, 1e38).astype(jnp.float32).view(jnp.int32)
    marked = (bits & ~mask) | jnp.arange(len(costs), dtype=jnp.int32)[:, None]
    return marked.view(jnp.float32).min(axis=0).view(jnp.int32) & mask
