"""Sums over rows, a chunk at a time, so that nothing of size rows × components is stored."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import moments
from emjax.core.runtime import device
from emjax.core.types import Array, PyTree

#: Data with ``weights`` and ``replace``, whose arrays all have one entry a row.
D = TypeVar("D", bound=Any)
T = TypeVar("T")

# A CPU is fastest on a chunk that stays in its cache. These are the numbers that a chunk should
# hold for each restart, and its least and greatest rows.
_CPU_CHUNK = (2**16, 256, 1024)
# An accelerator is fastest on few, large chunks. The limit on numbers bounds the memory under a
# user's own ``vmap``, whose size is unknown here. The limit on rows bounds a sum's round-off.
_ACCELERATOR_CHUNK = (2**24, 64, 2**16)
# A GPU copies a large chunk before a matrix product unless its rows are a multiple of this.
_ALIGNMENT = 128
# The chunks of all the restarts in a batch together take this share of an accelerator's memory.
_MEMORY_SHARE = 1 / 16
# The memory of an accelerator that does not report its own.
_ASSUMED_BYTES = 2**35

# How many restarts the code being traced is mapped over. JAX keys its caches by this context.
_batch_size = jax.make_user_context(default_value=1)


def vmap_restarts(function: Callable[..., T]) -> Callable[..., T]:
    """Do as ``jax.vmap(function)`` does, and size any chunks inside it for the whole batch."""

    def mapped(*arguments: PyTree) -> T:
        if device.is_cpu():
            return jax.vmap(function)(*arguments)
        with _batch_size(_batch_size.value * len(jax.tree.leaves(arguments)[0])):
            return jax.vmap(function)(*arguments)

    return mapped


def chunk_rows(width: int) -> int:
    """Choose the rows in a chunk, if each row needs ``width`` numbers for each restart."""
    numbers, fewest, most = _CPU_CHUNK if device.is_cpu() else _ACCELERATOR_CHUNK
    if not device.is_cpu():
        in_all = int(_MEMORY_SHARE * _usable_bytes()) // numerics.float_dtype().itemsize
        numbers = min(numbers, in_all // _batch_size.value)
    return min(max(numbers // width, fewest), most)


def _usable_bytes() -> int:
    """Return the memory that JAX may use on the accelerator, rounded down to a power of two.

    Chunks decide the order of a sum, so they must not follow the bytes that happen to be free: a
    fit would not be reproducible. If too few are free, the engine takes fewer restarts at once.
    """
    limit = (device.current().memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return 1 << (limit.bit_length() - 1)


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
    if not device.is_cpu() and size >= 64 * _ALIGNMENT:
        size += -size % _ALIGNMENT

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
        added = list(map(compensated_add, totals, compensations, leaves))
        totals = structure.unflatten([total for total, _ in added])
        compensations = structure.unflatten([compensation for _, compensation in added])
        return (totals, compensations), None

    step = accumulate
    # An accelerator would have to wait for the host at each branch, which costs more than a chunk.
    if getattr(rows, "padded", False) and device.is_cpu():
        step = _skipping(accumulate, jnp.where(rows.weights > 0, jnp.arange(n), 0).max() // size)

    indices = jnp.arange(count)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, indices[0]))
    return lax.scan(step, (zeros, zeros), indices)[0][0]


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


def _skipping(step: Callable[[PyTree, Array], PyTree], last: Array) -> Callable[..., PyTree]:
    """Make the ``step`` of a scan do nothing for chunks after ``last``, which hold only padding.

    A loop of a traced length would do the same, but has no reverse-mode derivative.
    """

    # Without the checkpoint, a derivative would keep a copy of all the rows for every chunk.
    @jax.checkpoint
    def step_or_skip(carry: PyTree, index: Array) -> PyTree:
        return lax.cond(index <= last, step, lambda carry, _: (carry, None), carry, index)

    return step_or_skip


def _chunk(rows: D, start: Array, size: int) -> D:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), rows)


def compensated_add(total: PyTree, compensation: PyTree, term: PyTree) -> tuple[PyTree, PyTree]:
    """Take one step of Kahan's sum. Return the new total, and what rounding dropped from it."""
    if moments.has_own_rule(term):
        return total + term, compensation
    addend = term + compensation
    new = total + addend
    return new, lax.stop_gradient(jnp.where(jnp.isfinite(new), addend - (new - total), 0))
