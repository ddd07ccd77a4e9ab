"""Matrix operations for each type of covariance: full, tied, diagonal and spherical.

A `Layout` says how its type is stored and multiplied, and how components share it. The E-step and
the M-step are written once in terms of these operations.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax import constraints
from emjax.constraints import Constraint
from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.numerics import linalg
from emjax.core.types import Array

#: With up to this many columns, XLA fuses `Layout.unrolled_distances` into one pass over the rows,
#: which is as fast as a matrix product.
FEW_COLUMNS = 4


class Layout(Module):
    """A type of covariance.

    In the methods below, a "matrix" is ``(..., d, d)`` if the layout is dense, and otherwise only
    its diagonal, ``(..., d)``. Points run along the last axis, ``(..., d, n)``.

    Attributes:
        constraint: the valid values of the parameter ``cov``.
        dense: whether matrices have entries off the diagonal.
        shared: whether all components have the same ``cov``.
    """

    constraint: ClassVar[Constraint]
    dense: ClassVar[bool]
    shared: ClassVar[bool] = False

    # How the parameter ``cov`` relates to the components' matrices.

    def expand(self, cov: Array, like: Array) -> Array:
        """Return the parameter ``cov`` as one matrix for each mean in ``like (..., d)``."""
        return cov

    def pool(self, scatter: Array, count: Array) -> tuple[Array, Array]:
        """Sum the components' ``scatter`` and ``count (k,)`` over whatever shares a variance.

        Returns:
            A scatter shaped like ``cov``, and a count that broadcasts against it. Their ratio is
            the maximum-likelihood estimate of ``cov``.
        """
        return scatter, count.reshape(-1, *[1] * (scatter.ndim - 1))

    def from_matrix(self, matrix: Array) -> Array:
        """Convert a matrix to one component's ``cov``. Spherical takes the mean variance."""
        return matrix

    def blocks(self, cov: Array) -> Array:
        """Split ``cov`` into the square matrices ``(..., p, p)`` that vary independently.

        Each variance of a diagonal or spherical covariance is a block of its own, with p = 1.
        """
        return cov if self.dense else cov[..., None, None]

    def rows_needed(self, d: int) -> int:
        """Return the fewest rows that give a component a covariance that is not singular."""
        return 2

    def variance_floors(self, variances: Array) -> Array:
        """Convert per-column variance floors ``(..., d)`` to this covariance type.

        Spherical takes their minimum.
        """
        return variances

    # Matrix operations.

    def unrolled_distances(self, whitener: Array, mean: Array, points: Array) -> Array:
        """Return ‖W (x - mean)‖² as ``(k, n)``, with every product and sum written out."""
        offsets = [column - mean[:, j, None] for j, column in enumerate(points)]
        entries = (self._product_entry(whitener, offsets, i) for i in range(len(points)))
        return numerics.fused_sum(entry**2 for entry in entries)

    def _product_entry(self, triangle: Array, columns: list[Array], i: int) -> Array:
        """Return entry ``i`` of `matmul`, for lower triangular matrices and a list of columns."""
        raise NotImplementedError

    def from_diagonal(self, variances: Array) -> Array:
        """Return the diagonal matrices with ``variances (..., d)``."""
        raise NotImplementedError

    def diagonal(self, matrix: Array) -> Array:
        """Return the diagonals ``(..., d)``."""
        raise NotImplementedError

    def whiten(self, matrix: Array) -> tuple[Array, Array]:
        """Return W = L⁻¹, where matrix = L Lᵀ with L lower triangular, and log det matrix."""
        raise NotImplementedError

    def precision(self, whitener: Array) -> Array:
        """Return Wᵀ W, the inverse of the matrix that `whiten` was given."""
        raise NotImplementedError

    def matmul(self, matrix: Array, points: Array) -> Array:
        """Multiply each point by the matrix."""
        raise NotImplementedError

    def transform(self, factor: Array, matrix: Array) -> Array:
        """Return factor @ matrix @ factorᵀ."""
        raise NotImplementedError

    def trace_of_product(self, a: Array, b: Array) -> Array:
        """Return tr(a b) of two symmetric matrices."""
        raise NotImplementedError

    def outer(self, a: Array, b: Array) -> Array:
        """Return the outer products a bᵀ of vectors ``(..., d)``."""
        raise NotImplementedError

    # The quadratic features of the fast path.

    def squares(self, d: int) -> Callable[[Array], Array]:
        """Return the function from points ``(d, n)`` to the distinct entries of x xᵀ, in rows."""
        raise NotImplementedError

    def pack(self, matrix: Array) -> Array:
        """Return the coefficients of `squares` in the quadratic form xᵀ matrix x."""
        raise NotImplementedError

    def unpack(self, entries: Array, d: int) -> Array:
        """Build the symmetric matrix whose distinct ``entries`` are in the order of `squares`."""
        raise NotImplementedError


class Full(Layout):
    """Each component has its own matrix: ``(k, d, d)``."""

    constraint = constraints.positive_definite
    dense = True

    def rows_needed(self, d: int) -> int:
        return d + 1

    def _product_entry(self, triangle: Array, columns: list[Array], i: int) -> Array:
        return numerics.fused_sum(triangle[:, i, j, None] * columns[j] for j in range(i + 1))

    def from_diagonal(self, variances: Array) -> Array:
        return variances[..., None] * np.eye(variances.shape[-1], dtype=variances.dtype)

    def diagonal(self, matrix: Array) -> Array:
        return linalg.diagonal(matrix)

    def whiten(self, matrix: Array) -> tuple[Array, Array]:
        return linalg.whiten(matrix)

    def precision(self, whitener: Array) -> Array:
        return linalg.product(whitener.mT, whitener)

    def matmul(self, matrix: Array, points: Array) -> Array:
        return linalg.product(matrix, points)

    def transform(self, factor: Array, matrix: Array) -> Array:
        return linalg.product(linalg.product(factor, matrix), factor.mT)

    def trace_of_product(self, a: Array, b: Array) -> Array:
        return (a * b).sum(axis=(-2, -1))

    def outer(self, a: Array, b: Array) -> Array:
        return a[..., :, None] * b[..., None, :]

    def squares(self, d: int) -> Callable[[Array], Array]:
        # An E-step asks for a chunk's squares twice. XLA computes them once only if both calls
        # use the very same arrays of indices.
        row, column = map(jnp.asarray, np.triu_indices(d))
        return lambda points: (
            linalg.take(points, row, axis=-2) * linalg.take(points, column, axis=-2)
        )

    def pack(self, matrix: Array) -> Array:
        d = matrix.shape[-1]
        row, column = np.triu_indices(d)
        entries = matrix.reshape(*matrix.shape[:-2], d * d)[..., row * d + column]
        return jnp.where(row == column, entries, 2 * entries)

    def unpack(self, entries: Array, d: int) -> Array:
        position = np.zeros((d, d), np.int32)
        position[np.triu_indices(d)] = np.arange(entries.shape[-1])
        return entries[..., np.maximum(position, position.T)]


class Tied(Full):
    """All components share one matrix: ``(d, d)``."""

    shared = True

    def expand(self, cov: Array, like: Array) -> Array:
        return jnp.broadcast_to(cov, (*like.shape, like.shape[-1]))

    def pool(self, scatter: Array, count: Array) -> tuple[Array, Array]:
        return scatter.sum(axis=0), count.sum()

    def rows_needed(self, d: int) -> int:
        return 0  # The other components' rows can supply the shared covariance.


class Diagonal(Layout):
    """Each component has a variance for each column: ``(k, d)``."""

    constraint = constraints.positive
    dense = False

    def _product_entry(self, triangle: Array, columns: list[Array], i: int) -> Array:
        return triangle[:, i, None] * columns[i]

    def from_diagonal(self, variances: Array) -> Array:
        return variances

    def diagonal(self, matrix: Array) -> Array:
        return matrix

    def whiten(self, matrix: Array) -> tuple[Array, Array]:
        return lax.rsqrt(matrix), jnp.log(matrix).sum(axis=-1)

    def precision(self, whitener: Array) -> Array:
        return whitener**2

    def matmul(self, matrix: Array, points: Array) -> Array:
        return matrix[..., None] * points

    def transform(self, factor: Array, matrix: Array) -> Array:
        return factor * matrix * factor

    def trace_of_product(self, a: Array, b: Array) -> Array:
        return (a * b).sum(axis=-1)

    def outer(self, a: Array, b: Array) -> Array:
        return a * b

    def squares(self, d: int) -> Callable[[Array], Array]:
        return jnp.square

    def pack(self, matrix: Array) -> Array:
        return matrix

    def unpack(self, entries: Array, d: int) -> Array:
        return entries


class Spherical(Diagonal):
    """Each component has one variance for all columns: ``(k,)``."""

    def expand(self, cov: Array, like: Array) -> Array:
        return jnp.broadcast_to(cov[..., None], like.shape)

    def pool(self, scatter: Array, count: Array) -> tuple[Array, Array]:
        return scatter.sum(axis=-1), count * scatter.shape[-1]

    def from_matrix(self, matrix: Array) -> Array:
        return matrix.mean(axis=-1)

    def variance_floors(self, variances: Array) -> Array:
        # Adding zeros broadcasts the minimum, and leaves a NumPy array on the host.
        return 0 * variances + variances.min(axis=-1, keepdims=True)


LAYOUTS: dict[str, Layout] = {
    "full": Full(),
    "diag": Diagonal(),
    "spherical": Spherical(),
    "tied": Tied(),
}
