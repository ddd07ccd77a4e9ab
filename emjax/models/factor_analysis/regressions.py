"""The statistics of factor analysis: each column's regression on a constant and the factors."""

from typing import Any

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.numerics.moments import Statistic
from emjax.core.types import Array


class Regressions(Statistic):
    """Expected sums over the rows in which a column is observed, with u = (1, z) and e = x - β u.

    Residuals, unlike raw moments, keep the digits of a noise that is far below the signal.

    Attributes:
        origin: β, ``(d, 1 + f)``, each column's mean and loadings.
        gram: Σ u uᵀ, ``(d, 1 + f, 1 + f)``, or with a leading 1 if all columns share their rows.
        cross: Σ e u, ``(d, 1 + f)``.
        squares: Σ e², ``(d,)``.
    """

    origin: Array
    gram: Array
    cross: Array
    squares: Array

    @property
    def count(self) -> Array:
        """How many cells each column has, ``(d,)``."""
        return self.gram[:, 0, 0] + 0 * self.squares

    def about(self, coefficients: Array) -> "Regressions":
        """The same statistics, for the residuals from other ``coefficients``."""
        step = coefficients - self.origin
        cross = self.cross - apply_by_column(self.gram, step)
        squares = self.squares - (step * (self.cross + cross)).sum(axis=1)
        return Regressions(coefficients, self.gram, cross, squares)

    def least_squares(self, given: Array | None) -> Array:
        """The best coefficients with the entries of ``given`` that are not NaN."""
        free, start = self.gram[:, :1, 0] > 0, self
        if given is not None:
            start = self.about(jnp.where(jnp.isnan(given), self.origin, given))
            free &= jnp.isnan(given)
        identity = jnp.eye(self.origin.shape[1])
        whitener, _ = linalg.whiten(jnp.where(free[..., None] & free[:, None], self.gram, identity))
        white = apply_by_column(whitener, jnp.where(free, start.cross, 0))
        return start.origin + apply_by_column(linalg.transpose(whitener), white)

    def __add__(self, other: "Regressions") -> "Regressions":
        heavier = (self.count > other.count)[:, None]
        origin = numerics.namespace(heavier).where(heavier, self.origin, other.origin)
        a, b = self.about(origin), other.about(origin)
        return Regressions(origin, a.gram + b.gram, a.cross + b.cross, a.squares + b.squares)

    def __mul__(self, factor: Any) -> "Regressions":
        sums = self.gram, self.cross, self.squares
        return Regressions(self.origin, *(part * factor for part in sums))


def apply_by_column(matrices: Array, vectors: Array) -> Array:
    """Each of ``vectors (d, m)`` times its own of ``matrices (d, m, m)``, or the one they share."""
    if len(matrices) == 1:
        return numerics.matmul(vectors, matrices[0].T)
    return (matrices * vectors[:, None]).sum(axis=2)
