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


def square_root_chart(problem: Problem, origin: Params) -> Reparameterisation:
    """`Problem.chart`, with square roots in place of logarithms for variances and covariances."""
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
    """The variances origin (1 + step)², tied to each other as in ``logarithmic``."""

    logarithmic: Positive

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        ratio = (1 + step) ** 2 + numerics.epsilon() ** 2
        return self.logarithmic.move(origin, jnp.log(ratio), held)

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        return jnp.expm1(self.logarithmic.difference(origin, value, held) / 2)

    def free(self, origin: Array, held: Array) -> Array:
        return self.logarithmic.free(origin, held)

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.logarithmic.used(shape)


class CovarianceRoot(Constraint):
    """The covariances F Fᵀ with F = root (I + step), for the origin's Cholesky factor ``root``.

    The step is a full matrix, so that F can lose rank in any direction equally well. `difference`
    inverts `move` only to first order.
    """

    root: Array
    whitener: Array

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        d, eps = origin.shape[-1], numerics.epsilon()
        factor = matmul(self.root, jnp.eye(d) + step)
        cov = linalg.symmetrize(matmul(factor, linalg.transpose(factor)))
        # A little more than the product's rounding error keeps it positive definite.
        return cov + jnp.eye(d) * (4 * d * eps * cov + eps**2 * origin)

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        return matmul(matmul(self.whitener, value - origin), linalg.transpose(self.whitener)) / 2
