"""The parts of an HMM's start that concern time: the chain, and rough guesses at its states."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.constraints import simplex
from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.family import Family
from emjax.core.types import Array, Fixed, Key, Params
from emjax.models.starts import matching
from emjax.models.starts.components import Clusters

# A local average is over this many steps, which cuts the noise to about a third.
_NEIGHBOURS = 8
# The averaged steps are at most this far apart, and closer in short data: the largest stride grows
# by one for every _STEPS_PER_STRIDE steps, so that an average spans a small part of the data.
_MAX_STRIDE = 8
_STEPS_PER_STRIDE = 200

# Added to every random probability before normalising. EM is slow to leave values near zero.
_PROBABILITY_FLOOR = 0.05
# The most weight that a start puts on staying in a state, so that every state can still be left.
_MAX_STICKINESS = 0.95
# A stage's random length lies between this and 1 before scaling, so that no stage is empty.
_MIN_STAGE = 0.2


def random_chain(key: Key, k: int, n_active: Array | int | None = None) -> Params:
    """Draw ``initial`` and ``transition``. The chains range from memoryless to very sticky.

    If ``n_active`` is given, the first so many states get the chain that they would have without
    the others, which are never entered.
    """
    n_active = k if n_active is None else n_active
    draws = jax.random.uniform(key, ((k + 2) * k,), minval=1e-3)
    draws = draws[n_active * np.arange(k + 2)[:, None] + np.arange(k)]
    rows = (draws[1:] ** 2 + _PROBABILITY_FLOOR) * (np.arange(k) < n_active)
    rows = rows / rows.sum(axis=1, keepdims=True)
    # About a quarter of the starts get no extra weight on staying, and a tenth get the most.
    stay = jnp.clip(1.5 * draws[0, 0] - 0.4, 0, _MAX_STICKINESS)
    return {"initial": rows[0], "transition": stay * jnp.eye(k) + (1 - stay) * rows[1:]}


def local_averages(
    key: Key, family: Family, packed: PackedSequences, index: Array, restart: Array | None
) -> Array:
    """Choose the points to cluster for the steps ``index``: the steps, or their local averages.

    Averages tell apart states that last long but whose emissions overlap. Every other restart uses
    them, over spans of 8 to about 64 steps within a sequence.
    """
    rows, sequence = packed.rows(), jnp.cumsum(packed.starts.ravel(), dtype=jnp.int32)
    n, n_counted = len(rows.weights), (rows.weights > 0).sum()
    # The sign of u decides if there is no restart number, and its size sets the stride.
    u = jax.random.uniform(key, minval=-1)
    averages = u > 0 if restart is None else restart % 2 == 1
    # With a stride of zero, every neighbour is the step itself.
    longest = jnp.minimum(_MAX_STRIDE, 1 + n_counted / _STEPS_PER_STRIDE)
    stride = averages * jnp.floor(longest ** jnp.abs(u))

    def embed(index: Array) -> Array:
        return family.embed(jax.tree.map(lambda leaf: leaf[index], rows))

    def add(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        wanted = index + (j - _NEIGHBOURS // 2) * stride.astype(index.dtype)
        near = jnp.clip(wanted, 0, n - 1)
        points = embed(near)
        in_sequence = (near == wanted) & (sequence[near] == sequence[index])
        seen = ~jnp.isnan(points) & (in_sequence & (rows.weights[near] > 0))[:, None]
        return sums[0] + jnp.where(seen, points, 0), sums[1] + seen

    zeros = jnp.zeros_like(jax.eval_shape(embed, index), numerics.float_dtype())
    total, count = lax.fori_loop(0, _NEIGHBOURS, add, (zeros, zeros))
    return numerics.divide(total, count, jnp.nan)


def match_states(
    family: Family, clusters: Clusters, packed: PackedSequences, index: Array, given: Fixed
) -> Array:
    """Assign a cluster to each state, ``(k,)``, so as to suit the values that the user has given.

    A given ``initial`` is compared with the clusters of the first steps. A given ``transition`` is
    compared with the transitions between clusters, from the steps ``index`` to the next ones.
    """
    rows = packed.rows()
    b, t = packed.starts.shape
    kernel = family.kernel(clusters.params)
    scores, pairs = clusters.scores, None

    def responsibilities(index: Array) -> Array:
        logs = kernel.log_densities(jax.tree.map(lambda leaf: leaf[index], rows))
        return numerics.softmax(matching.bounded(logs))[0]

    def given_logs(name: str) -> Array:
        probs = simplex.complete(jnp.ones_like(given[name]), given[name])
        # Clusters overlap, so even the right order shows a few forbidden transitions. The added
        # term keeps their log probability finite.
        return jnp.log(probs + 1 / (rows.weights[index] > 0).sum())

    if "initial" in given:
        first = t * jnp.arange(min(b, len(index)))
        first_counts = (responsibilities(first) * rows.weights[first]).sum(axis=1)
        scores += given_logs("initial")[:, None] * first_counts
    if "transition" in given:
        following = (index + 1) % (b * t)
        continues = ~packed.starts.ravel()[following] & (rows.weights[following] > 0)
        weights = rows.weights[index] * continues
        transitions = numerics.matmul(
            responsibilities(index) * weights, responsibilities(following).T
        )
        pairs = given_logs("transition"), transitions
    return matching.best_order(scores, clusters.movable, pairs)


def stages(key: Key, packed: PackedSequences, k: int) -> Array:
    """Label the steps ``(n,)`` by cutting every sequence into ``k`` stages of random lengths."""
    before, after = packed.positions(), packed.remaining()
    progress = ((before + 0.5) / (before + after + 1)).ravel()
    edges = jnp.cumsum(jax.random.uniform(key, (k,), minval=_MIN_STAGE))
    return (progress[:, None] * edges[-1] > edges[:-1]).sum(axis=1, dtype=jnp.int32)
