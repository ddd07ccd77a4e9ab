"""Matches the clusters of a start to the components for which a user gave values.

Clusters come in a random order. Values in ``fixed`` or ``init`` belong to particular components,
and EM cannot swap two components later, so each cluster must go where the given values suit it.
"""

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.family import Family
from emjax.core.family_parameters import is_within
from emjax.core.types import Array, Fixed, Params

# Stands for the log of zero, for one row, so that scores can be added and compared.
_LOWEST_LOG = -1e6


def family_scores(family: Family, params: Params, given: Fixed, rows: Rows, shares: Array) -> Array:
    """The log-likelihood ``(k, k)`` of cluster j's rows with the values given for component i.

    Args:
        family: the components'.
        params: the family's, with one component fitted to each cluster.
        given: some of the family's parameters, with NaN for free entries.
        rows: the data.
        shares: ``(k, n)``, the weighted responsibilities of the clusters.
    """
    k = len(shares)
    own = {name: value for name, value in given.items() if not is_within(name, family.shared)}
    if not own:
        return jnp.zeros((k, k), shares.dtype)
    members = jnp.where(shares == shares.max(axis=0), shares, 0)

    def of_component(i: Array) -> Array:
        repeated = family.pick(own, jnp.full(k, i))
        trial = parameters.impose(params, given | repeated, family.constraints)
        return (members * bounded(family.kernel(trial).log_densities(rows))).sum(axis=1)

    return lax.map(of_component, jnp.arange(k))


def weight_scores(given: Array, counts: Array) -> Array:
    """How well the weight given for component i, or NaN, suits a cluster of ``counts[j]`` rows.

    The score is the Poisson log-likelihood of the count, up to a constant.
    """
    weights = jnp.where(jnp.isnan(given[:, None]), counts / counts.sum(), given[:, None])
    return counts * bounded(numerics.safe_log(weights)) - counts.sum() * weights


def bounded(logs: Array) -> Array:
    """Log probabilities, with a very low number in place of -inf and NaN."""
    return jnp.where(logs > _LOWEST_LOG, logs, _LOWEST_LOG)


def best_order(scores: Array, movable: Array, pairs: tuple[Array, Array] | None = None) -> Array:
    """The cluster ``(k,)`` for each component, found by the best swap of two until none helps.

    Args:
        scores: ``(k, k)``, what cluster j scores as component i.
        movable: ``(k,)``, false for a component that must keep its cluster.
        pairs: for a Markov chain, its log transition probabilities between components and the
            counts of moves between clusters, both ``(k, k)``. Their product adds to the score.
    """
    k = len(scores)

    def of_swaps(table: Array) -> Array:
        """How the trace of ``table`` changes when its columns a and b trade places."""
        return table + table.T - jnp.diagonal(table) - jnp.diagonal(table)[:, None]

    def swap(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, order, _ = state
        gains = of_swaps(scores[:, order])
        if pairs is not None:
            logs, moves = pairs[0], pairs[1][order][:, order]
            gains += of_swaps(numerics.matmul(logs, moves.T) + numerics.matmul(logs.T, moves))
            gains += of_swaps(logs) * of_swaps(moves)
        gains = jnp.where(movable & movable[:, None] & ~jnp.eye(k, dtype=bool), gains, 0)
        a, b = jnp.divmod(gains.argmax(), k)
        helps = gains[a, b] > 0
        return (
            count + 1,
            jnp.where(helps, order.at[a].set(order[b]).at[b].set(order[a]), order),
            helps,
        )

    start = jnp.int32(0), jnp.arange(k), jnp.array(True)
    return lax.while_loop(lambda state: state[2] & (state[0] < 4 * k), swap, start)[1]
