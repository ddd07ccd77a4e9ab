"""The forms of the noise: a variance for each column, or one variance for all."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from emjax.constraints import Constraint, Positive, positive
from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.types import Array


class EqualPositive(Positive):
    """A vector of positive entries that all equal the first."""

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        return origin * jnp.exp(step[0])

    def free(self, origin: Array, held: Array) -> Array:
        return super().free(origin, held) & self.used(origin.shape)

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.arange(shape[0]) == 0

    def violation(self, value: np.ndarray) -> str | None:
        if not np.allclose(value, value[..., :1], rtol=1e-5, atol=0, equal_nan=True):
            return "the same for every column, since the noise is spherical"
        return super().violation(value)


class DiagonalNoise(Module):
    """Each column has its own variance."""

    constraint: ClassVar[Constraint] = positive

    def estimate(self, squares: Array, count: Array, otherwise: Array | float) -> Array:
        """Return the best variances ``(d,)``, or ``otherwise`` where there are no cells.

        Args:
            squares: ``(d,)``, each column's sum of squared residuals.
            count: ``(d,)``, how many cells each sum has.
            otherwise: the variance of a column that has no cells.
        """
        return numerics.divide(squares, count, otherwise)

    def reference_variance(self, variance: Array) -> Array:
        """Return what each noise is compared with to call it tiny, from the columns' ``variance``.

        The result is zero for a noise that belongs only to constant columns.
        """
        return variance


class SphericalNoise(DiagonalNoise):
    """All columns share one variance."""

    constraint = EqualPositive()

    def estimate(self, squares: Array, count: Array, otherwise: Array | float) -> Array:
        return numerics.divide(jnp.full_like(squares, squares.sum()), count.sum(), otherwise)

    def reference_variance(self, variance: Array) -> Array:
        xp = numerics.namespace(variance)
        least_positive = xp.where(variance > 0, variance, variance.max()).min()
        return xp.full_like(variance, least_positive)


NOISES = {"diag": DiagonalNoise(), "spherical": SphericalNoise()}
