"""Pads data to one of a few sizes, so that data of a new length seldom needs a new program.

The padding repeats real rows with a weight of zero, so it changes no result beyond rounding. It is
added and removed with NumPy, since doing so with JAX would itself compile for every length. Only
built-in models get padded data: a user's code may read the rows and ignore their weights.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows, to_device
from emjax.core.module import is_built_in
from emjax.core.runtime.compilation import is_eager
from emjax.core.types import Prepared, PyTree

if TYPE_CHECKING:
    from emjax.core.model import Model

F = TypeVar("F", bound=Callable[..., object])

# On each ladder, two steps up at least double the size. So all lengths from n to 2n share the
# program of n and two more. Rows go up to sizes that divide evenly into vectors and chunks.
ROW_LADDER = tuple(size << shift for shift in range(12) for size in (64, 96))
# People choose round numbers of sequences and of steps, and those should need no padding.
SEQUENCE_LADDER = tuple(
    size * 10**power // 10 for power in range(6) for size in (10, 15, 20, 32, 50, 75)
)

# The ladders add up to 60% to an axis. That is worth it while a fit takes less time than compiling
# it: for data of up to this many rows or steps, to which they add at most so many rows and values.
_LADDER_ROWS = 100_000
_LADDER_EXTRA_ROWS, _LADDER_EXTRA_VALUES = 2**15, 2**19
# The sizes of larger data are rounded up to this many binary digits, which adds at most 3%.
_FINE_DIGITS = 6
# Data with more values than this is not padded, so that it is neither copied nor leaves its device.
_MOST_VALUES = 2**21


def padded_sizes(sizes: tuple[int, ...], width: int, ladder: tuple[int, ...]) -> tuple[int, ...]:
    """Round up the leading ``sizes`` of data that has ``width`` values in each row or step."""
    n = math.prod(sizes)
    if n * width > _MOST_VALUES:
        return sizes
    if n <= _LADDER_ROWS:
        rungs = tuple(next(rung for rung in ladder if rung >= size) for size in sizes)
        if math.prod(rungs) - n <= min(_LADDER_EXTRA_ROWS, _LADDER_EXTRA_VALUES // width):
            return rungs
    units = [2 ** max(size.bit_length() - _FINE_DIGITS, 0) for size in sizes]
    return tuple(-(-size // unit) * unit for size, unit in zip(sizes, units, strict=True))


def padded_row_shapes(rows: Rows) -> Rows:
    """Return the shapes that ``rows`` have once padded, or ``rows`` if they are too large."""
    n = rows.weights.shape[0]
    tables = jax.tree.leaves((rows.values, rows.covariates, rows.latent_covariates))
    width = max(sum(table.size for table in tables) // n, 1)
    if rows.padded or n * width > _MOST_VALUES:
        return rows
    return resized(rows, padded_sizes((n,), width, ROW_LADDER)).replace(padded=True)


def resized(tree: PyTree, sizes: tuple[int, ...]) -> PyTree:
    """Return the shapes of the arrays in ``tree``, with ``sizes`` for their leading axes."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((*sizes, *leaf.shape[len(sizes) :]), leaf.dtype), tree
    )


def padded_shapes(model: "Model", data: Prepared) -> Prepared:
    """Return the shapes of ``pad(model, data)``, or ``data`` itself if it gets no padding."""
    return model._padded_shapes(data) if is_eager() and is_built_in(model) else data


def pad(model: "Model", data: Prepared) -> Prepared:
    """Pad the prepared ``data`` of a built-in model. Under a JAX transformation, do nothing."""
    like = padded_shapes(model, data)
    if like is data:
        return data
    shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
    if shapes != [leaf.shape for leaf in jax.tree.leaves(data)]:
        filled, counted = fill(model.widen(jax.tree.map(np.asarray, data), like), shapes[0][0])
        data = to_device(model.reweight(filled, counted))
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(data))


def fill(piece: PyTree, size: int) -> tuple[PyTree, np.ndarray]:
    """Repeat the rows of host arrays up to ``size``. Also return 1 for a real row, 0 for others."""
    n = len(jax.tree.leaves(piece)[0])
    counted = (np.arange(size) < n).astype(numerics.float_dtype())
    if n == size:
        return piece, counted
    return jax.tree.map(lambda leaf: np.resize(leaf, (size, *leaf.shape[1:])), piece), counted


def per_row(function: F) -> F:
    """Let a compiled ``function(model, params, rows, ...)`` work on padded rows.

    Each array that it returns must have one entry for each row. Those of the padding are dropped.
    """

    @functools.wraps(function)
    def call(model: "Model", params: PyTree, rows: Rows, *others: Any) -> PyTree:
        padded = pad(model, rows)
        result = function(model, params, padded, *others)
        if (n := len(rows.weights)) == len(padded.weights):
            return result
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[:n], result))

    return cast(F, call)


def without_compiling(function: Callable[[Any], Any], array: Any) -> Any:
    """Apply a ``function`` that takes NumPy and JAX arrays alike, in NumPy if ``array`` is small.

    It is for the last light step of a prediction, whose padding has been dropped already.
    """
    if not is_eager() or array.size > _MOST_VALUES:
        return function(array)
    return to_device(function(np.asarray(array)))
