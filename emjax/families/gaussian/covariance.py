"""Covariance layouts: how a covariance is stored, multiplied and shared between components."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax import constraints
from emjax.constraints import Constraint
from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.numerics import linalg
from emjax.core.types import Array

#: Up to this many columns, a distance is one fused pass, and as cheap as a matrix product.
FEW_COLUMNS = 4


class Layout(Module):
    """A form of covariance.

    Its "matrices" are ``(..., d, d)`` in a dense layout and only the diagonal ``(..., d)``
    otherwise. Points are laid out columns × rows, ``(..., d, n)``.
    """

    constraint: ClassVar[Constraint]
    dense: ClassVar[bool]
    shared: ClassVar[bool] = False

    def expand(self, cov: Array, like: Array) -> Array:
        """The parameter ``cov`` as one matrix for each mean in ``like (..., d)``."""
        return cov

    def pool(self, scatter: Array, count: Array) -> tuple[Array, Array]:
        """What ``cov`` is estimated from, given each component's ``scatter`` of ``count (k,)``.

        That is a scatter shaped like ``cov``, and its number of terms, which broadcasts against it.
        """
        return scatter, count.reshape(-1, *[1] * (scatter.ndim - 1))

    def narrow(self, matrix: Array) -> Array:
        """One component's ``cov`` that is nearest to a matrix."""
        return matrix

    def blocks(self, cov: Array) -> Array:
        """The parameter ``cov`` as the square matrices that vary independently, ``(..., p, p)``."""
        return cov if self.dense else cov[..., None, None]

    def rows_needed(self, d: int) -> int:
        """The fewest rows from which a component's covariance is not singular."""
        return 2

    def finest(self, variances: Array) -> Array:
        """The least that the layout can make of a floor on each column's variance, ``(..., d)``."""
        return variances

    def distances(self, whitener: Array, mean: Array, points: Array) -> Array:
        """‖W (x - mean)‖² of ``points (d, n)`` for each W and ``mean (k, d)``, as ``(k, n)``."""
        if len(points) > FEW_COLUMNS:
            return (self.apply(whitener, points - mean[:, :, None]) ** 2).sum(axis=1)
        offsets = [column - mean[:, j, None] for j, column in enumerate(points)]
        return numerics.fused_sum(self.entry(whitener, offsets, i) ** 2 for i in range(len(points)))

    def entry(self, triangle: Array, columns: list[Array], i: int) -> Array:
        """Entry ``i`` of `apply`, for lower triangular matrices and a list of columns."""
        raise NotImplementedError

    def from_diagonal(self, variances: Array) -> Array:
        """The matrices with diagonals ``variances (..., d)``."""
        raise NotImplementedError

    def diagonal(self, matrix: Array) -> Array:
        """The diagonals ``(..., d)``."""
        raise NotImplementedError

    def whiten(self, matrix: Array) -> tuple[Array, Array]:
        """W with W matrix Wᵀ = I, and log det matrix."""
        raise NotImplementedError

    def precision(self, whitener: Array) -> Array:
        """Wᵀ W."""
        raise NotImplementedError

    def apply(self, matrix: Array, points: Array) -> Array:
        """The matrix times each point."""
        raise NotImplementedError

    def transform(self, factor: Array, matrix: Array) -> Array:
        """factor matrix factorᵀ."""
        raise NotImplementedError

    def inner(self, a: Array, b: Array) -> Array:
        """The trace of the product of symmetric matrices."""
        raise NotImplementedError

    def scatter(self, points: Array, weights: Array) -> Array:
        """Σ w x xᵀ with ``weights (..., n)``."""
        raise NotImplementedError

    def squares(self, points: Array) -> Array:
        """The distinct entries of x xᵀ for ``points (d, n)``, as rows."""
        raise NotImplementedError

    def pack(self, matrix: Array) -> Array:
        """The coefficients of `squares` in the quadratic form xᵀ matrix x."""
        raise NotImplementedError

    def unpack(self, entries: Array, d: int) -> Array:
        """The matrix whose distinct entries are in the order of `squares`."""
        raise NotImplementedError


class Full(Layout):
    """Each component has its own matrix: ``(k, d, d)``."""

    constraint = constraints.positive_definite
    dense = True

    def rows_needed(self, d: int) -> int:
        return d + 1

    def entry(self, triangle: Array, columns: list[Array], i: int) -> Array:
        return numerics.fused_sum(triangle[:, i, j, None] * columns[j] for j in range(i + 1))

    def from_diagonal(self, variances: Array) -> Array:
        return variances[..., None] * np.eye(variances.shape[-1], dtype=variances.dtype)

    def diagonal(self, matrix: Array) -> Array:
        return linalg.diagonal(matrix)

    def whiten(self, matrix: Array) -> tuple[Array, Array]:
        return linalg.whiten(matrix)

    def precision(self, whitener: Array) -> Array:
        return linalg.product(linalg.transpose(whitener), whitener)

    def apply(self, matrix: Array, points: Array) -> Array:
        return linalg.product(matrix, points)

    def transform(self, factor: Array, matrix: Array) -> Array:
        return linalg.product(linalg.product(factor, matrix), linalg.transpose(factor))

    def inner(self, a: Array, b: Array) -> Array:
        return (a * b).sum(axis=(-2, -1))

    def scatter(self, points: Array, weights: Array) -> Array:
        return numerics.einsum("...in,...jn->...ij", weights[..., None, :] * points, points)

    def squares(self, points: Array) -> Array:
        row, column = np.triu_indices(len(points))
        return points[row] * points[column]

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
        return 0


class Diagonal(Layout):
    """Each component has a variance for each column: ``(k, d)``."""

    constraint = constraints.positive
    dense = False

    def entry(self, triangle: Array, columns: list[Array], i: int) -> Array:
        return triangle[:, i, None] * columns[i]

    def from_diagonal(self, variances: Array) -> Array:
        return variances

    def diagonal(self, matrix: Array) -> Array:
        return matrix

    def whiten(self, matrix: Array) -> tuple[Array, Array]:
        return lax.rsqrt(matrix), jnp.log(matrix).sum(axis=-1)

    def precision(self, whitener: Array) -> Array:
        return whitener**2

    def apply(self, matrix: Array, points: Array) -> Array:
        return matrix[..., None] * points

    def transform(self, factor: Array, matrix: Array) -> Array:
        return factor * matrix * factor

    def inner(self, a: Array, b: Array) -> Array:
        return (a * b).sum(axis=-1)

    def scatter(self, points: Array, weights: Array) -> Array:
        return (weights[..., None, :] * points * points).sum(axis=-1)

    def squares(self, points: Array) -> Array:
        return points**2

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

    def narrow(self, matrix: Array) -> Array:
        return matrix.mean(axis=-1)

    def finest(self, variances: Any) -> Array:
        return 0 * variances + variances.min(axis=-1, keepdims=True)


LAYOUTS: dict[str, Layout] = {
    "full": Full(),
    "diag": Diagonal(),
    "spherical": Spherical(),
    "tied": Tied(),
}
