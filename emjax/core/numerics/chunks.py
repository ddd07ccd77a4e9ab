"""Sums over rows, a chunk at a time, so that nothing of size rows × components is stored."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core.numerics import moments
from emjax.core.runtime import device
from emjax.core.types import Array, PyTree

#: Data with ``weights`` and ``replace``, whose arrays all have one entry a row.
D = TypeVar("D", bound=Any)

# For each kind of device: how many numbers a chunk should hold, and its least and greatest rows.
# A CPU is fastest on a chunk that stays in its cache, an accelerator on one that fills its cores.
_CPU_CHUNK = (2**16, 256, 1024)
_ACCELERATOR_CHUNK = (2**22, 1024, 2**16)


def chunk_rows(width: int) -> int:
    """Choose the rows in a chunk, if each row needs ``width`` numbers for each restart."""
    numbers, fewest, most = _CPU_CHUNK if device.is_cpu() else _ACCELERATOR_CHUNK
    return min(max(numbers // width, fewest), most)


def sum_over_chunks(function: Callable[[D], PyTree], rows: D, size: int) -> PyTree:
    """Add up ``function(chunk)`` over chunks of at most ``size`` rows.

    ``function`` must honour the chunk's ``weights``: the last chunk overlaps the one before, with
    zero weights on the overlap, which avoids a padded copy of the data.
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
        totals, compensations = map(structure.flatten_up_to, carry)
        added = list(map(_add, totals, compensations, leaves))
        totals = structure.unflatten([total for total, _ in added])
        compensations = structure.unflatten([compensation for _, compensation in added])
        return (totals, compensations), None

    indices = jnp.arange(count)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, indices[0]))
    return lax.scan(accumulate, (zeros, zeros), indices)[0][0]


def map_over_chunks(function: Callable[[D], Array], rows: D, size: int) -> Array:
    """Compute ``function(rows)``, which has one entry for each row, ``size`` rows at a time."""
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


def _add(total: PyTree, compensation: PyTree, term: PyTree) -> tuple[PyTree, PyTree]:
    """Take one step of Kahan's sum. Return the new total, and what rounding dropped from it."""
    if moments.has_own_rule(term):
        return total + term, compensation
    addend = term + compensation
    new = total + addend
    return new, lax.stop_gradient(jnp.where(jnp.isfinite(new), addend - (new - total), 0))
