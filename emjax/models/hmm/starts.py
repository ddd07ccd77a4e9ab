"""Starting points for a Markov chain, and rough guesses at its states."""

import jax
import jax.numpy as jnp
from jax import lax

from emjax.constraints import simplex
from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences
from emjax.core.family import Family
from emjax.core.types import Array, Fixed, Key, Params
from emjax.models.starts import matching
from emjax.models.starts.components import Clusters

_NEIGHBOURS = 8


def random_chain(key: Key, k: int) -> Params:
    """Random ``initial`` and ``transition``, from memoryless to slow to change state."""
    draws = jax.random.uniform(key, (k + 2, k), minval=1e-3)
    rows = draws[1:] ** 2 + 0.05
    rows = rows / rows.sum(axis=1, keepdims=True)
    stay = jnp.clip(1.5 * draws[0, 0] - 0.4, 0, 0.95)
    return {"initial": rows[0], "transition": stay * jnp.eye(k) + (1 - stay) * rows[1:]}


def in_context(key: Key, family: Family, rows: Rows, index: Array, restart: Array | None) -> Array:
    """Points to cluster for the steps ``index``: each step, or the average of those around it.

    Averages tell apart states that last long but whose steps overlap. Every other restart uses
    them, over spans of 8 to about 64 steps.
    """
    n = len(rows.weights)
    u = jax.random.uniform(key, minval=-1)
    averages = u > 0 if restart is None else restart % 2 == 1
    stride = averages * jnp.floor(min(8, 1 + n / 200) ** jnp.abs(u))

    def embed(index: Array) -> Array:
        return family.embed(jax.tree.map(lambda leaf: leaf[index], rows))

    def add(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        near = jnp.clip(index + (j - _NEIGHBOURS // 2) * stride.astype(index.dtype), 0, n - 1)
        points = embed(near)
        seen = ~jnp.isnan(points) & (rows.weights[near, None] > 0)
        return sums[0] + jnp.where(seen, points, 0), sums[1] + seen

    zeros = jnp.zeros_like(jax.eval_shape(embed, index), numerics.float_dtype())
    total, count = lax.fori_loop(0, _NEIGHBOURS, add, (zeros, zeros))
    return numerics.divide(total, count, jnp.nan)


def match_states(
    family: Family, clusters: Clusters, lanes: PackedSequences, index: Array, given: Fixed
) -> Array:
    """The cluster ``(k,)`` for each state that best suits the values ``given`` for the states.

    A given ``initial`` is compared with the clusters of the first steps, and a given ``transition``
    with the moves between clusters from the steps ``index`` to those that follow them.
    """
    rows, (b, t) = lanes.rows(), lanes.starts.shape
    kernel, scores, pairs = family.kernel(clusters.params), clusters.scores, None

    def members(index: Array) -> Array:
        logs = kernel.log_densities(jax.tree.map(lambda leaf: leaf[index], rows))
        return numerics.softmax(matching.bounded(logs))[0]

    def given_logs(name: str) -> Array:
        probs = simplex.complete(jnp.ones_like(given[name]), given[name])
        # Clusters overlap, so a few forbidden moves must not outweigh all else.
        return jnp.log(probs + 1 / len(index))

    if "initial" in given:
        first = t * jnp.arange(min(b, len(index)))
        scores += given_logs("initial")[:, None] * (members(first) * rows.weights[first]).sum(
            axis=1
        )
    if "transition" in given:
        following = (index + 1) % (b * t)
        weights = rows.weights[index] * ~lanes.starts.ravel()[following]
        moves = numerics.matmul(members(index) * weights, members(following).T)
        pairs = given_logs("transition"), moves
    return matching.best_order(scores, clusters.movable, pairs)


def stages(key: Key, lanes: PackedSequences, k: int) -> Array:
    """Labels ``(n,)`` that cut every sequence into ``k`` stages of random, similar lengths."""
    before, after = lanes.positions(), lanes.remaining()
    progress = ((before + 0.5) / (before + after + 1)).ravel()
    edges = jnp.cumsum(jax.random.uniform(key, (k,), minval=0.2))
    return (progress[:, None] * edges[-1] > edges[:-1]).sum(axis=1, dtype=jnp.int32)
