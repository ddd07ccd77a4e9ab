"""Linear algebra for the many small matrices of a batch of restarts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from emjax.core import numerics
from emjax.core.runtime import device, settings
from emjax.core.types import Array, HostArray

# Up to these sizes, plain arithmetic, which XLA fuses across the whole batch, is faster than one
# library call for each matrix. The first is a product's inner size, the second a factor's size.
_FUSED_PRODUCT = 4
_FUSED_FACTOR = 32
# An accelerator sums this many weighted features in one kernel, before it runs out of registers.
_FUSED_SUMS = 15
# On an accelerator each pivot is a kernel launch, and the library takes about this many in all.
_UNROLLED_FACTOR = 8
# Up to this size a CPU uses blocked elimination, `_PANEL_ROWS` rows at a time. LAPACK would do less
# arithmetic, but its threads spin between calls and take the cores away from XLA's threads.
_PANELLED_FACTOR = 256
_PANEL_ROWS = 16


def transpose(a: Array) -> Array:
    """Swap the last two axes."""
    return jnp.swapaxes(a, -1, -2)


def diagonal(a: Array) -> Array:
    """Extract the diagonals ``(..., d)`` of matrices ``(..., d, d)``."""
    return (a * jnp.eye(a.shape[-1], dtype=a.dtype)).sum(axis=-1)


def take(a: Array, index: HostArray, axis: int = -1) -> Array:
    """Select along a negative ``axis`` by indices that are known to be valid, without checks."""
    where = (..., index) + (slice(None),) * (-1 - axis)
    return jnp.asarray(a).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def symmetrize(a: Array) -> Array:
    """Remove the asymmetry that rounding leaves."""
    return (a + transpose(a)) / 2


def product(a: Array, b: Array) -> Array:
    """Multiply matrices ``(..., i, j)`` and ``(..., j, l)``, quickly even if ``j`` is tiny."""
    if a.shape[-1] > _FUSED_PRODUCT:
        return numerics.matmul(a, b)
    return numerics.fused_sum(a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1]))


def weighted_sums(weights: Array, features: Array) -> Array:
    """Compute ``weights (k, n) @ features (f, n).T``, quickly even if ``f`` is tiny."""
    if device.is_cpu() or len(features) > _FUSED_SUMS:
        return numerics.matmul(weights, features.T)
    # Unlike a matrix product, these sums are fused with whatever computes the weights, which then
    # need not be stored.
    return jnp.stack([(weights * feature).sum(axis=1) for feature in features], axis=1)


def whiten(cov: Array) -> tuple[Array, Array]:
    """Return the inverse W of the Cholesky factor of ``cov (..., d, d)``, and log det ``cov``.

    W cov Wᵀ = I and cov⁻¹ = Wᵀ W. A matrix that is not positive definite gives non-finite values.
    """
    d = cov.shape[-1]
    cov = symmetrize(cov)
    if _is_large(d):
        factor, whitener = _factors(cov)
        return whitener, 2 * jnp.log(diagonal(factor)).sum(axis=-1)
    # Gaussian elimination turns [cov | I] into [D Lᵀ | L⁻¹], where cov = L D Lᵀ.
    identity = jnp.broadcast_to(jnp.eye(d, dtype=cov.dtype), cov.shape)
    augmented = _eliminate(jnp.concatenate([cov, identity], axis=-1))
    pivots = diagonal(augmented[..., :d])
    return augmented[..., d:] * lax.rsqrt(pivots)[..., None], jnp.log(pivots).sum(axis=-1)


def solve(matrix: Array, right: Array) -> Array:
    """Compute ``matrix⁻¹ right`` for a positive definite ``(..., d, d)`` and ``(..., d, m)``."""
    whitener, _ = whiten(matrix)
    return product(transpose(whitener), product(whitener, right))


def cholesky(cov: Array) -> Array:
    """Return the lower triangular L with L Lᵀ = ``cov (..., d, d)``."""
    if _is_large(cov.shape[-1]):
        return _factors(symmetrize(cov))[0]
    return jnp.tril(product(cov, transpose(whiten(cov)[0])))


def singly(function: Callable[[Array], Any], matrices: Array) -> Any:
    """Apply ``function`` to ``matrices (..., i, j)`` one at a time, as LAPACK calls must be.

    On a CPU, jaxlib spreads a batch of matrices over its thread pool, and waits on a thread
    of that same pool. If as many such calls run at once as there are cores, they deadlock, even
    within one program. A single matrix does not use the pool, so this function turns every batch
    into a loop, including the batches that an enclosing ``vmap`` makes.
    """

    # This wrapper hides the function's keyword arguments, which `sequential_vmap` would trace.
    def of_one(matrix: Array) -> Any:
        return function(matrix)

    looped: Any = jax.custom_batching.sequential_vmap(of_one)
    batched: Any = of_one
    for _ in matrices.shape[:-2]:
        looped, batched = jax.vmap(looped), jax.vmap(batched)
    if device.is_cpu():
        return looped(matrices)
    # Under `device.assuming`, a CPU may still be what runs this program.
    return lax.platform_dependent(matrices, cpu=looped, default=batched)


def _is_large(d: int) -> bool:
    """Whether matrices of size ``d`` are better factorised by `_factors` than by elimination."""
    return d > (_FUSED_FACTOR if device.is_cpu() else _UNROLLED_FACTOR)


def _eliminate(rows: Array, first: Array | int = 0) -> Array:
    """Do Gaussian elimination on ``rows (..., m, w)``, with the first pivot in column ``first``."""
    m = rows.shape[-2]

    def clear(j: Array | int, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, j, axis=-2)
        column = lax.dynamic_index_in_dim(rows, first + j, axis=-1)
        pivot = lax.dynamic_index_in_dim(row, first + j, axis=-1)
        return rows - jnp.where(jnp.arange(m)[:, None] > j, column / pivot, 0) * row

    if device.is_cpu():
        return lax.fori_loop(0, m - 1, clear, rows)
    for j in range(m - 1):  # With constant indices, each pivot is at most one kernel.
        rows = clear(j, rows)
    return rows


def _by_panels(cov: Array) -> tuple[Array, Array]:
    """Compute `_factors` by turning [cov | I] into [Lᵀ | W], one panel of rows at a time."""
    d = cov.shape[-1]
    size = -(-d // _PANEL_ROWS) * _PANEL_ROWS  # Pad with the identity to whole panels.
    identity = jnp.broadcast_to(jnp.eye(size, dtype=cov.dtype), (*cov.shape[:-2], size, size))

    def finish(index: Array, augmented: Array) -> Array:
        first = index * _PANEL_ROWS
        panel = _eliminate(lax.dynamic_slice_in_dim(augmented, first, _PANEL_ROWS, axis=-2), first)
        panel *= lax.rsqrt(diagonal(lax.dynamic_slice_in_dim(panel, first, _PANEL_ROWS, -1)))[
            ..., None
        ]
        below = jnp.where(jnp.arange(size) >= first + _PANEL_ROWS, panel[..., :size], 0)
        augmented -= product(transpose(below), panel)
        return lax.dynamic_update_slice_in_dim(augmented, panel, first, axis=-2)

    augmented = jnp.concatenate([identity.at[..., :d, :d].set(cov), identity], axis=-1)
    augmented = lax.fori_loop(0, size // _PANEL_ROWS, finish, augmented)[..., :d, :]
    return jnp.tril(transpose(augmented[..., :d])), augmented[..., size : size + d]


@jax.custom_jvp
def _factors(cov: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor L of symmetric matrices, and its inverse W."""
    if cov.shape[-1] <= _PANELLED_FACTOR and device.is_cpu():
        return _by_panels(cov)

    def of_one(cov: Array) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(cov)
        return factor, solve_triangular(factor, jnp.eye(len(cov), dtype=cov.dtype), lower=True)

    return singly(of_one, cov)


@_factors.defjvp
@settings.derivative_rule
def _factors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    # W dL is lower triangular, and W dcov Wᵀ is its sum with its own transpose.
    factor, whitener = _factors(*primals)
    whitened = product(product(whitener, tangents[0]), transpose(whitener))
    half = (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2
    return (factor, whitener), (product(factor, half), -product(half, whitener))
