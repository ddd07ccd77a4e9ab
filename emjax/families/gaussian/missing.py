"""The distribution of each row's missing cells given its observed ones, under full covariances.

With the precision Λ = Σ⁻¹, and r = x - μ set to zero at the missing cells m, they are

    N(μₘ - Λₘₘ⁻¹ (Λ r)ₘ, Λₘₘ⁻¹).

So a row inverts a matrix only as large as its number of missing cells, and the cost does not
depend on how many patterns there are. Shapes must be static, so rows are sorted by that number and
taken in blocks, each with the least room from a ladder of sizes that holds its worst row.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.types import Array

_BLOCK_ROWS = 64


class Conditional(NamedTuple):
    """Rows' missing cells under each component.

    Attributes:
        offsets: ``(k, d, n)``, x - μ with the missing cells at their conditional mean.
        log_det: ``(k, n)``, of their conditional covariance.
        cov: the weighted sum of those covariances over the rows; None without weights.
    """

    offsets: Array
    log_det: Array
    cov: Any


def condition(mean: Array, precision: Array, values: Array, weights: Array | None) -> Conditional:
    """Condition ``values (n, d)``, which have ``weights (k, n)``, on their observed cells."""
    n = len(values)
    if n <= _BLOCK_ROWS:
        return _block(mean, precision, values, weights)
    order = jnp.argsort(jnp.isnan(values).sum(axis=1))
    # The blocks are filled up in front, with weightless copies of the cheapest row.
    extra = -n % _BLOCK_ROWS
    index = jnp.pad(order, (extra, 0), mode="edge").reshape(-1, _BLOCK_ROWS)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(extra, extra + n, dtype=order.dtype))
    is_row = (jnp.arange(extra + n) >= extra).reshape(index.shape)

    def step(total: Any, block: tuple[Array, Array]) -> tuple[Any, Conditional]:
        index, is_row = block
        own = None if weights is None else jnp.where(is_row, weights[:, index], 0)
        part = _block(mean, precision, values[index], own)
        return jax.tree.map(jnp.add, total, part.cov), part._replace(cov=None)

    def unsort(stacked: Array) -> Array:
        return jnp.moveaxis(stacked[place // _BLOCK_ROWS, ..., place % _BLOCK_ROWS], 0, -1)

    total = None if weights is None else jnp.zeros_like(precision)
    total, parts = lax.scan(step, total, (index, is_row))
    return Conditional(unsort(parts.offsets), unsort(parts.log_det), total)


def _block(mean: Array, precision: Array, values: Array, weights: Array | None) -> Conditional:
    missing, d = jnp.isnan(values.T), values.shape[1]
    offsets = jnp.where(missing, 0, values.T - mean[:, :, None])
    sizes = [-(-d // 2**i) for i in reversed(range(max((d - 1).bit_length(), 1)))]
    sizes = sizes[len(sizes) > 1 and sizes[1] <= 3 :]
    worst = missing.sum(axis=0).max()
    rung = sum(numerics.anywhere(worst > size).astype(int) for size in sizes[:-1])
    branches = [functools.partial(_solve, size, precision, missing, weights) for size in sizes]
    shift, log_det, cov = lax.switch(rung, branches, linalg.product(precision, offsets))
    return Conditional(offsets - shift, log_det, cov)


def _solve(
    size: int, precision: Array, missing: Array, weights: Array | None, pull: Array
) -> tuple[Array, Array, Array | None]:
    """Λₘₘ⁻¹ ``pull``ₘ and the rest of a `Conditional`, for rows that lack ``size`` at most."""
    k, d, _ = precision.shape
    slot = jnp.cumsum(missing, axis=0) - 1
    holds = missing & (slot == jnp.arange(size)[:, None, None])
    column, used = (holds * jnp.arange(d)[:, None]).sum(axis=1), holds.any(axis=1)
    entry, both = column[:, None] * d + column, used[:, None] & used
    identity = jnp.eye(size, dtype=precision.dtype)[:, :, None]
    block = jnp.where(both, precision.reshape(k, -1)[:, entry], identity)
    pull = jnp.where(used, jnp.take_along_axis(pull, column[None], axis=1), 0)
    cov, shift, log_det = _sweep(block, pull)
    shift = jnp.where(missing, jnp.take_along_axis(shift, jnp.maximum(slot, 0)[None], axis=1), 0)
    if weights is None:
        return shift, -log_det, None
    terms = jnp.where(both, cov * weights[:, None, None], 0)
    total = jnp.zeros((k, d * d), terms.dtype).at[:, entry].add(terms)
    return shift, -log_det, total.reshape(k, d, d)


def _sweep(matrices: Array, right: Array) -> tuple[Array, Array, Array]:
    """A⁻¹, A⁻¹ ``right (k, m, n)`` and log det A of symmetric A ``(k, m, m, n)``.

    The rows come last so that the arithmetic on these tiny matrices is vectorised across them.
    """
    m = matrices.shape[1]

    def pivot_column(swept: Array, j: Any) -> tuple[Array, Array, Array]:
        column = lax.dynamic_index_in_dim(swept, j, axis=2, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, axis=1)
        column = jnp.where(jnp.arange(m + 1)[:, None] == j, -1, column)
        return column, column[:, :m] / pivot, pivot[:, 0]

    # Each step prepares the next one's column. XLA would otherwise find it anew for every entry.
    def step(j: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        swept, (column, row, pivot), log_det = carry
        others = (jnp.arange(m + 1) != j).astype(swept.dtype)
        swept = (others[:, None] * others[:m])[..., None] * swept - column[:, :, None] * row[
            :, None
        ]
        return swept, pivot_column(swept, jnp.minimum(j + 1, m - 1)), log_det + jnp.log(pivot)

    bordered = jnp.concatenate([matrices, right[:, None]], axis=1)
    start = bordered, pivot_column(bordered, 0), jnp.zeros_like(right[:, 0])
    swept, _, log_det = lax.fori_loop(0, m, step, start)
    return -swept[:, :m], swept[:, m], log_det
