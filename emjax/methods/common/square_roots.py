"""Coordinates in which a variance of zero is an ordinary point.

Near a best value of zero, the log-likelihood falls in proportion to a variance v. In v that maximum
is on an edge, and in log v it is infinitely far away. In √v it is the top of a parabola.
"""

import jax.numpy as jnp
import numpy as np

from emjax.constraints import Constraint, Positive, PositiveDefinite
from emjax.core import numerics, parameters
from emjax.core.numerics import linalg, matmul
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.problem import Problem
from emjax.core.types import Array, Params


def square_root_coordinates(problem: Problem, origin: Params) -> Reparameterisation:
    """Do as `Problem.reparameterise`, but move variances by square roots, not by logarithms."""
    constraints: dict[str, Constraint] = {}
    for name, value in parameters.named(origin).items():
        constraint = parameters.constraint_of(problem.model.constraints, name)
        if isinstance(constraint, PositiveDefinite):
            constraint = CovarianceRoot(linalg.cholesky(value), linalg.whiten(value)[0])
        elif isinstance(constraint, Positive):
            constraint = VarianceRoot(constraint)
        constraints[name] = constraint
    return Reparameterisation(origin, constraints, problem.fixed)


class VarianceRoot(Constraint):
    """The variances origin (1 + step)².

    Attributes:
        logarithmic: the model's own constraint, which says which variances are free or tied.
    """

    logarithmic: Positive

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        # The second term keeps the logarithm finite where the square root passes through zero.
        ratio = (1 + step) ** 2 + numerics.epsilon() ** 2
        return self.logarithmic.move(origin, jnp.log(ratio), held)

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        return jnp.expm1(self.logarithmic.difference(origin, value, held) / 2)

    def free(self, origin: Array, held: Array) -> Array:
        return self.logarithmic.free(origin, held)

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.logarithmic.used(shape)


class CovarianceRoot(Constraint):
    """The covariances F Fᵀ with F = root (I + step).

    The step is a full matrix, so that F can lose rank in any direction equally well. `difference`
    inverts `move` only to first order.

    Attributes:
        root: the Cholesky factor of the origin.
        whitener: the inverse of ``root``.
    """

    root: Array
    whitener: Array

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        d, eps = origin.shape[-1], numerics.epsilon()
        factor = matmul(self.root, jnp.eye(d) + step)
        cov = linalg.symmetrize(matmul(factor, factor.mT))
        # Raising the diagonal by more than the product's rounding error keeps it positive definite.
        return cov + jnp.eye(d) * (4 * d * eps * cov + eps**2 * origin)

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        return matmul(matmul(self.whitener, value - origin), self.whitener.mT) / 2
