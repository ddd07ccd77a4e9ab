"""The distribution of each row's missing cells given its observed cells.

Let Λ = Σ⁻¹ be the precision matrix, m the missing cells, and y = x - μ with zeros at m. The
missing cells are then distributed as

    N(μₘ - Λₘₘ⁻¹ (Λ y)ₘ, Λₘₘ⁻¹).

So a row inverts a matrix only as large as its number of missing cells, and the cost does not
depend on how many patterns of missing cells there are.

JAX needs static shapes. On a CPU the rows are therefore sorted by their number of missing cells and
taken in blocks. The solver is compiled for a few matrix sizes (d, d/2, d/4, ...), and each block
uses the smallest size that is enough for all its rows.

An accelerator would have to wait for the host at each such choice. It pads every Λₘₘ to d × d, and
inverts them all at once: one for each row, or with few columns one for each possible pattern.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.numerics.chunks import chunk_rows
from emjax.core.runtime import device
from emjax.core.runtime.settings import derivative_rule
from emjax.core.types import Array

# Enough rows to vectorise across, yet so few that they lack similar numbers of cells.
_BLOCK_ROWS = 64
# Matrices up to this size are so cheap that compiling a smaller size as well does not pay.
_CHEAP_SIZE = 3
# With up to this many columns, an accelerator tabulates all 2^d patterns of missing cells.
_TABULATED_COLUMNS = 10
# How many d × d matrices are held at once while one is being inverted.
_MATRICES_HELD = 4


class Conditional(NamedTuple):
    """The distribution of the rows' missing cells under each component.

    Attributes:
        offsets: ``(k, d, n)``, x - μ with the missing cells at their conditional mean.
        log_det: ``(k, n)``, the log determinant of the missing cells' conditional covariance.
        cov: each component's weighted sum of those covariances over the rows, with zeros at the
            observed cells. It is None if no weights were given.
    """

    offsets: Array
    log_det: Array
    cov: Array | None


def condition_diagonal(
    mean: Array, variances: Array, values: Array, weights: Array | None
) -> Conditional:
    """Condition on independent columns, where the observed cells say nothing of the missing."""
    missing = jnp.isnan(values.T)
    indicators = missing.astype(mean.dtype)
    return Conditional(
        offsets=jnp.where(missing, 0, values.T - mean[:, :, None]),
        log_det=numerics.matmul(jnp.log(variances), indicators),
        cov=None if weights is None else variances * numerics.matmul(weights, indicators.T),
    )


def condition_full(
    mean: Array, precision: Array, values: Array, weights: Array | None
) -> Conditional:
    """Condition the rows ``values (n, d)``, with ``weights (k, n)``, on their observed cells.

    ``mean`` is ``(k, d)``, or ``(k, d, n)`` in a regression, where each row has its own.
    """
    mean = mean if mean.ndim == 3 else mean[:, :, None]
    (n, d), k = values.shape, len(mean)
    if device.is_cpu():
        size, condition = _BLOCK_ROWS, _condition_block
    elif d <= _TABULATED_COLUMNS and 2**d < n:
        return _condition_by_pattern(mean, precision, values, weights)
    else:
        size, condition = chunk_rows(_MATRICES_HELD * k * d * d), _condition_by_row
        size = -(-n // -(-n // size))  # Equal blocks, so that there is little padding.
    if n <= size:
        return condition(mean, precision, values, weights)
    order = jnp.argsort(jnp.isnan(values).sum(axis=1)) if device.is_cpu() else jnp.arange(n)
    # Pad the first block with copies of its first row, and weight them zero.
    n_padding = -n % size
    index = jnp.pad(order, (n_padding, 0), mode="edge").reshape(-1, size)
    is_real = (jnp.arange(n_padding + n) >= n_padding).reshape(index.shape)
    # Where each of the original rows is after sorting and padding.
    positions = jnp.arange(n_padding, n_padding + n, dtype=order.dtype)
    position = jnp.zeros_like(order).at[order].set(positions)

    def step(cov: Array | None, block: tuple[Array, Array]) -> tuple[Array | None, Conditional]:
        index, is_real = block
        block_weights = None if weights is None else jnp.where(is_real, weights[:, index], 0)
        block_mean = mean if mean.shape[2] == 1 else mean[:, :, index]
        part = condition(block_mean, precision, values[index], block_weights)
        return jax.tree.map(jnp.add, cov, part.cov), part._replace(cov=None)

    def unsort(blocks: Array) -> Array:
        return jnp.moveaxis(blocks[position // size, ..., position % size], 0, -1)

    cov = None if weights is None else jnp.zeros_like(precision)
    cov, parts = lax.scan(step, cov, (index, is_real))
    return Conditional(unsort(parts.offsets), unsort(parts.log_det), cov)


# On an accelerator.


@jax.checkpoint  # A backward pass would otherwise store several matrices for every row.
def _condition_by_row(
    mean: Array, precision: Array, values: Array, weights: Array | None
) -> Conditional:
    """Condition the rows by inverting one padded matrix for each."""
    missing = jnp.isnan(values)
    cov, log_det = _conditional_covariances(precision, missing)
    offsets = jnp.where(missing.T, 0, values.T - mean)
    shift = (cov * linalg.product(precision, offsets).mT[:, :, None]).sum(axis=3).mT
    total = None if weights is None else (weights[:, :, None, None] * cov).sum(axis=1)
    return Conditional(offsets - shift, log_det, total)


def _condition_by_pattern(
    mean: Array, precision: Array, values: Array, weights: Array | None
) -> Conditional:
    """Condition the rows by looking each up in a table of all the patterns of missing cells."""
    missing = jnp.isnan(values.T)
    # Pattern p lacks the cells whose bits are set in p.
    bits = 2 ** np.arange(len(missing), dtype=np.int32)
    patterns = np.arange(2 * bits[-1], dtype=np.int32)
    pattern = jnp.where(missing, bits[:, None], 0).sum(axis=0, dtype=jnp.int32)
    cov, log_det = _conditional_covariances(precision, jnp.asarray((patterns[:, None] & bits) > 0))
    # The shift is Λₘₘ⁻¹ Λ y. Looking up one column of that matrix at a time stores no matrices.
    gain = linalg.product(cov, precision[:, None]).transpose(3, 0, 2, 1)
    offsets = jnp.where(missing, 0, values.T - mean)
    shift = numerics.fused_sum(
        column[:, :, pattern] * offsets[:, j, None] for j, column in enumerate(gain)
    )
    if weights is None:
        return Conditional(offsets - shift, log_det[:, pattern], None)
    # A matrix product adds in a fixed order, which a GPU's scatter does not.
    totals = numerics.matmul(weights, jax.nn.one_hot(pattern, len(patterns), dtype=cov.dtype))
    total = (totals[:, :, None, None] * cov).sum(axis=1)
    return Conditional(offsets - shift, log_det[:, pattern], total)


def _conditional_covariances(precision: Array, missing: Array) -> tuple[Array, Array]:
    """Return Λₘₘ⁻¹ ``(k, p, d, d)`` and its log determinant, for patterns ``missing (p, d)``.

    The matrices are zero in the rows and columns of the observed cells.
    """
    both_missing = missing[:, :, None] & missing[:, None]
    identity = jnp.eye(missing.shape[1], dtype=precision.dtype)[None, None]
    whitener, log_det = linalg.whiten(jnp.where(both_missing[None], precision[:, None], identity))
    return jnp.where(both_missing[None], linalg.product(whitener.mT, whitener), 0), -log_det


# On a CPU.


def _condition_block(
    mean: Array, precision: Array, values: Array, weights: Array | None
) -> Conditional:
    """Condition one block of rows, using the smallest matrix size that is enough for them."""
    missing = jnp.isnan(values.T)
    offsets = jnp.where(missing, 0, values.T - mean)
    sizes = _matrix_sizes(values.shape[1])
    most_missing = missing.sum(axis=0).max()
    choice = sum(numerics.anywhere(most_missing > size).astype(int) for size in sizes[:-1])
    # A backward pass solves each block again. It would otherwise store matrices of every size.
    solvers = [jax.checkpoint(functools.partial(_solve, size)) for size in sizes]
    right = linalg.product(precision, offsets)
    shift, log_det, cov = lax.switch(choice, solvers, precision, missing, weights, right)
    return Conditional(offsets - shift, log_det, cov)


def _matrix_sizes(d: int) -> list[int]:
    """Return the sizes to compile, in ascending order: ..., d/4, d/2, d, each rounded up."""
    sizes = [d]
    while sizes[0] > _CHEAP_SIZE:
        sizes.insert(0, (sizes[0] + 1) // 2)
    return sizes


def _solve(
    size: int, precision: Array, missing: Array, weights: Array | None, right: Array
) -> tuple[Array, Array, Array | None]:
    """Solve with Λₘₘ for rows that each lack at most ``size`` cells.

    ``missing`` is ``(d, n)``, and ``right`` is Λ y, ``(k, d, n)``.

    Returns:
        Λₘₘ⁻¹ ``right``ₘ with zeros at the observed cells, log det Λₘₘ⁻¹, and the weighted sum of
        Λₘₘ⁻¹ over the rows.
    """
    k, d, _ = precision.shape
    # Number each row's missing cells from 0. column[s, i] is the column of row i's cell number s,
    # and used[s, i] says whether the row has that many missing cells.
    rank = jnp.cumsum(missing, axis=0) - 1
    has_rank = missing & (rank == jnp.arange(size)[:, None, None])
    column = (has_rank * jnp.arange(d)[:, None]).sum(axis=1)
    used = has_rank.any(axis=1)

    # Gather each row's Λₘₘ, padded to ``size`` with the identity.
    flat_index = column[:, None] * d + column
    both_used = used[:, None] & used
    identity = jnp.eye(size, dtype=precision.dtype)[:, :, None]
    block = jnp.where(both_used, precision.reshape(k, -1)[:, flat_index], identity)
    right = jnp.where(used, jnp.take_along_axis(right, column[None], axis=1), 0)
    cov, shift, log_det = _sweep(block, right)

    # Put the results back in their columns.
    shift = jnp.where(missing, jnp.take_along_axis(shift, jnp.maximum(rank, 0)[None], axis=1), 0)
    if weights is None:
        return shift, -log_det, None
    terms = jnp.where(both_used, cov * weights[:, None, None], 0)
    total = jnp.zeros((k, d * d), terms.dtype).at[:, flat_index].add(terms)
    return shift, -log_det, total.reshape(k, d, d)


#: The column that a sweep pivots on, the same divided by the pivot, and the pivot.
_Pivot = tuple[Array, Array, Array]


@jax.custom_jvp
def _sweep(matrices: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return A⁻¹, A⁻¹ ``right (k, m, n)`` and log det A, for symmetric A ``(k, m, m, n)``.

    This is the sweep operator, applied to A with ``right`` as an extra row. The data's rows are
    the last axis, so that the arithmetic on these tiny matrices is vectorised across them.
    """
    m = matrices.shape[1]

    def pivot_on(swept: Array, j: Array | int) -> _Pivot:
        column = lax.dynamic_index_in_dim(swept, j, axis=2, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, axis=1)
        column = jnp.where(jnp.arange(m + 1)[:, None] == j, -1, column)
        return column, column[:, :m] / pivot, pivot[:, 0]

    def step(j: Array, state: tuple[Array, _Pivot, Array]) -> tuple[Array, _Pivot, Array]:
        swept, (column, row, pivot), log_det = state
        not_j = (jnp.arange(m + 1) != j).astype(swept.dtype)
        outside_pivot = (not_j[:, None] * not_j[:m])[..., None]
        swept = outside_pivot * swept - column[:, :, None] * row[:, None]
        # Extract the next pivot here and carry it. If the next step extracted it, XLA would fuse
        # that into the update and repeat it for every entry.
        return swept, pivot_on(swept, jnp.minimum(j + 1, m - 1)), log_det + jnp.log(pivot)

    bordered = jnp.concatenate([matrices, right[:, None]], axis=1)
    start = bordered, pivot_on(bordered, 0), jnp.zeros_like(right[:, 0])
    swept, _, log_det = lax.fori_loop(0, m, step, start)
    return -swept[:, :m], swept[:, m], log_det


@_sweep.defjvp
@derivative_rule
def _sweep_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    # Differentiating the loop itself would store every matrix once for each pivot.
    inverse, solution, log_det = _sweep(*primals)
    d_matrices, d_right = tangents

    def times(a: Array, b: Array) -> Array:
        return (a[:, :, :, None] * b[:, None]).sum(axis=2)

    residual = d_right[:, :, None] - times(d_matrices, solution[:, :, None])
    return (inverse, solution, log_det), (
        -times(times(inverse, d_matrices), inverse),
        times(inverse, residual)[:, :, 0],
        (inverse * d_matrices).sum(axis=(1, 2)),
    )
