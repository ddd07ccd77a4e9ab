"""Single paths of states: the most probable one, and random ones.

Both are walks, in which each state is a function of its neighbour. Functions on a few states can
be written as tables and composed, so an accelerator need not take the steps one after another.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core.runtime import device
from emjax.core.types import Array, Key, PyTree


def backtrack(log_previous: Array, log_last: Array, log_transition: Array, starts: Array) -> Array:
    """Find the most probable path ``(t,)`` through a slot, from a forward pass at temperature 0.

    Of equally good states, the lowest is taken. An impossible sequence is all -1.

    Args:
        log_previous: ``(t, k)``, the filter before each step.
        log_last: ``(k,)``, the filter after the last step.
        log_transition: ``(k, k)``, or ``(t, k, k)`` with the matrix that leads into each step.
        starts: ``(t,)``, true at the first step of a sequence.
    """
    k = len(log_last)

    # An extra state, k, stands for "impossible". No transition leads into it.
    def best(scores: Array) -> Array:
        return jnp.where(scores.max() > -jnp.inf, scores.argmax(), k).astype(jnp.int32)

    def step_back(state: Array, inputs: tuple[Array, Array, Array | None]) -> Array:
        previous, is_first, own_matrix = inputs
        matrix = log_transition if own_matrix is None else own_matrix
        into_state = jnp.take(matrix, state, axis=1, fill_value=-jnp.inf)
        return best(previous + jnp.where(is_first, 0, into_state))

    inputs = log_previous, starts, log_transition if log_transition.ndim == 3 else None
    last = best(log_last)
    earlier = _walk(step_back, last, jax.tree.map(lambda leaf: leaf[::-1], inputs), k + 1)
    path = jnp.append(earlier[::-1][1:], last)
    return jnp.where(path == k, -1, path).astype(int)


def draw_path(key: Key, initial: Array, transition: Array, starts: Array) -> Array:
    """Draw states ``(n,)`` from a Markov chain that begins anew wherever ``starts (n,)`` is true.

    ``transition`` is ``(k, k)``, or ``(n, k, k)`` with the matrix that leads into each step.
    """
    of_first, of_next = jnp.cumsum(initial), jnp.cumsum(transition, axis=-1)

    def move(state: Array, inputs: tuple[Array, Array, Array | None]) -> Array:
        is_first, uniform, own_matrix = inputs
        matrix = of_next if own_matrix is None else own_matrix
        cumulative = jnp.where(is_first, of_first, matrix[state])
        return (cumulative < (1 - uniform) * cumulative[-1]).sum(dtype=jnp.int32)

    uniforms = jax.random.uniform(key, starts.shape)
    inputs = starts, uniforms, of_next if transition.ndim == 3 else None
    return _walk(move, jnp.int32(0), inputs, len(initial))


def _walk(
    move: Callable[[Array, PyTree], Array], start: Array, inputs: PyTree, n_states: int
) -> Array:
    """Set ``state = move(state, input)`` for each of ``n`` inputs, and return all ``n`` results."""
    if device.is_cpu():
        return lax.scan(lambda state, one: (move(state, one),) * 2, start, inputs)[1]

    # Row i of the table gives the state after move i, for each state before it. The first move is
    # made from ``start`` whatever the column.
    states = jnp.arange(n_states, dtype=jnp.int32)
    table = jax.vmap(lambda one: jax.vmap(move, (0, None))(states, one))(inputs)
    table = table.at[0].set(table[0, start])

    # Each round doubles the number of moves that a row stands for. A row that reaches back to the
    # first move is constant, so composing it with one more row leaves it as it is.
    def double(level: Array, table: Array) -> Array:
        earlier = jnp.maximum(jnp.arange(len(table)) - (1 << level), 0)
        return jnp.take_along_axis(table, table[earlier], axis=1)

    return lax.fori_loop(0, (len(table) - 1).bit_length(), double, table)[:, 0]
