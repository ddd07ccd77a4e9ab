"""Sums over rows, a chunk at a time, so that nothing of size rows × components is stored."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core.numerics import moments
from emjax.core.types import Array, PyTree

#: Data with ``weights`` and ``replace``, whose arrays all have one entry a row.
D = TypeVar("D", bound=Any)


def chunk_rows(width: int) -> int:
    """How many rows to take at once when each needs ``width`` numbers for each restart.

    A CPU wants a chunk that stays in its cache, an accelerator one that fills its cores.
    """
    if jax.default_backend() == "cpu":
        return min(max(2**16 // width, 256), 1024)
    return min(max(2**22 // width, 1024), 2**16)


def sum_over_chunks(function: Callable[[D], PyTree], rows: D, size: int) -> PyTree:
    """The sum of ``function(chunk)`` over chunks of at most ``size`` rows.

    ``function`` must honour the chunk's ``weights``: the last chunk overlaps the one before, with
    zero weights on the overlap, which spares a padded copy of the data.
    """
    n = len(rows.weights)
    count = -(-n // size)
    if count == 1:
        return function(rows)
    size = -(-n // count)

    @jax.checkpoint
    def term(index: Array) -> PyTree:
        start = jnp.minimum(index * size, n - size)
        chunk = _chunk(rows, start, size)
        is_new = start + jnp.arange(size) >= index * size
        return function(chunk.replace(weights=jnp.where(is_new, chunk.weights, 0)))

    # Kahan's compensated sum: a million rows lose no more digits than one chunk does.
    def accumulate(carry: PyTree, index: Array) -> tuple[PyTree, None]:
        structure: Any
        leaves, structure = jax.tree.flatten(term(index), is_leaf=moments.has_own_rule)
        totals, losts = map(structure.flatten_up_to, carry)
        pairs = list(map(_add, totals, losts, leaves))
        return tuple(structure.unflatten([pair[i] for pair in pairs]) for i in (0, 1)), None

    indices = jnp.arange(count)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, indices[0]))
    return lax.scan(accumulate, (zeros, zeros), indices)[0][0]


def map_over_chunks(function: Callable[[D], Array], rows: D, size: int) -> Array:
    """``function(rows)``, which has one entry a row, computed on chunks of ``size`` rows."""
    n = len(rows.weights)
    if n <= size:
        return function(rows)

    def fill(index: Array, result: Array) -> Array:
        start = jnp.minimum(index * size, n - size)
        part = function(_chunk(rows, start, size))
        return lax.dynamic_update_slice_in_dim(result, part, start, axis=0)

    return lax.fori_loop(0, -(-n // size), fill, jnp.zeros_like(jax.eval_shape(function, rows)))


def _chunk(rows: D, start: Array, size: int) -> D:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), rows)


def _add(total: Any, lost: Any, term: Any) -> tuple[Any, Any]:
    """The new total, and what rounding has dropped from it."""
    if moments.has_own_rule(term):
        return total + term, lost
    addend = term + lost
    new = total + addend
    return new, lax.stop_gradient(jnp.where(jnp.isfinite(new), addend - (new - total), 0))
