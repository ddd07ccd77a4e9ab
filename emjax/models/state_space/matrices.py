"""Arithmetic on many small matrices at once, each array having the shape ``(rows, columns, n)``.

The ``n`` matrices lie along the last axis, where they fill a processor's vector registers however
small they are. A matrix that all of them share has a last axis of length 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.runtime import device
from emjax.core.types import Array

#: A sum of up to this many products is written out term by term. XLA vectorises that across the
#: matrices, which it does not do for a reduction. Longer sums would take too long to compile.
MOST_FUSED_TERMS = 32


def identity(rows: int, columns: int | None = None) -> Array:
    """Return a shared matrix with ones on its diagonal."""
    return jnp.eye(rows, columns, dtype=numerics.float_dtype())[..., None]


def transpose(a: Array) -> Array:
    """Transpose each matrix."""
    return a.swapaxes(0, 1)


def diagonal(a: Array) -> Array:
    """Return the diagonals ``(rows, n)`` of square matrices."""
    return (a * identity(len(a))).sum(axis=1)


def product(a: Array, b: Array) -> Array:
    """Multiply each matrix of ``a`` by that of ``b``."""
    if a.shape[2] == b.shape[2] == 1:
        return linalg.product(a[..., 0], b[..., 0])[..., None]
    if len(b) > MOST_FUSED_TERMS:
        return numerics.einsum("ijn,jkn->ikn", a, b)
    pairs = zip(jnp.unstack(a[:, :, None], axis=1), jnp.unstack(b[:, None]), strict=True)
    return numerics.fused_sum(column * row for column, row in pairs)


def square(root: Array) -> Array:
    """Return ``root rootᵀ``."""
    return product(root, transpose(root))


def beside(*blocks: Array) -> Array:
    """Join matrices from left to right."""
    return jnp.concatenate(_broadcast(blocks), axis=1)


def above(*blocks: Array) -> Array:
    """Join matrices from top to bottom."""
    return jnp.concatenate(_broadcast(blocks), axis=0)


def pad(a: Array, *, top: int = 0, left: int = 0, right: int = 0) -> Array:
    """Add rows or columns of zeros."""
    return lax.pad(a, jnp.zeros((), a.dtype), [(top, 0, 0), (left, right, 0), (0, 0, 0)])


def compute_once(function: Callable[..., Array], *arrays: Array, if_needed: Array) -> Array:
    """Return ``function(*arrays)``, or perhaps zeros if the flag ``if_needed`` is false.

    XLA's CPU compiler repeats a written-out sum wherever its result is read, and removes any
    ``optimization_barrier`` first (jaxlib 0.10). The result of a branch, though, is stored.
    """
    if not device.is_cpu() or arrays[0].shape[-1] == 1:
        return function(*arrays)
    result = jax.eval_shape(function, *arrays)
    return lax.cond(if_needed, function, lambda *_: jnp.zeros_like(result), *arrays)


class Projection(NamedTuple):
    """Rows ``(r, c, n)``, written as ``coefficients units + rest``.

    Attributes:
        coefficients: ``(r, m, n)``. Its first ``m`` rows are lower triangular up to rounding.
        units: ``(m, c, n)``, orthonormal rows, or zeros in place of a row that was not projected.
        rest: ``(r, c, n)``, the part of each row that is orthogonal to all the units.
    """

    coefficients: Array
    units: Array
    rest: Array


def gram_schmidt(
    rows: Array, m: int, width: int, active: Array | None = None, *, passes: int = 1
) -> Projection:
    """Project each of the first ``m`` rows out of all the rows, by modified Gram–Schmidt.

    Args:
        rows: ``(r, c, n)``.
        m: how many rows to project out. A row of zeros is skipped.
        width: how many of the columns count in an inner product. The others are carried along.
        active: ``(m, n)``, false for the rows to skip; None to skip none.
        passes: how often to project each row out. One pass leaves a rounding error along that row,
            which a second pass removes. That matters if one column dwarfs the others.
    """

    def inner_products(rows: Array, row: Array) -> Array:
        if rows.shape[2] == 1:
            return (rows[:, :width] * row[:width]).sum(axis=1)
        return product(rows[:, :width], row[:width, None])[:, 0]

    # The next pivot is carried, since XLA does not vectorise a loop that slices it out as it goes.
    def project(
        carry: tuple[Array, Array], inputs: tuple[Array, Array | None]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (rows, pivot), (following, is_active) = carry, inputs
        squared_norm = inner_products(pivot[None], pivot)[0]
        used = squared_norm != 0 if is_active is None else (squared_norm != 0) & is_active
        inverse_norm = lax.rsqrt(jnp.where(used, squared_norm, 1)) * used
        unit, coefficients = pivot * inverse_norm, []
        for _ in range(passes):
            products = compute_once(inner_products, rows, pivot, if_needed=following > 0)
            coefficients.append(products * inverse_norm)
            rows -= coefficients[-1][:, None] * unit
        pivot = lax.dynamic_index_in_dim(
            rows, following, keepdims=False, allow_negative_indices=False
        )
        return (rows, pivot), (coefficients[0], unit)

    inputs = jnp.arange(1, m + 1), active
    (rest, _), (coefficients, units) = lax.scan(project, (rows, rows[0]), inputs)
    return Projection(transpose(coefficients), units, rest)


def _broadcast(blocks: Sequence[Array]) -> list[Array]:
    n = max(block.shape[2] for block in blocks)
    return [jnp.broadcast_to(block, (*block.shape[:2], n)) for block in blocks]
