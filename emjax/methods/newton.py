"""Newton's method, with EM to fall back on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.model import parameter_shapes
from emjax.core.numerics import linalg
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common.accelerator import Accelerator, Proposal, Visit
from emjax.methods.common.space import flatten

_MOST_PARAMETERS = 2000
_COLUMNS_AT_ONCE = 32


class Damping(NamedTuple):
    """What is added to the scaled curvatures, and whether the point proposed is Newton's."""

    amount: Scalar
    leapt: Array


class Newton(Accelerator):
    """Damped Newton steps on autodiff's Hessian of the objective, in unconstrained coordinates.

    The Hessian is scaled to a unit diagonal, and its eigenvalues λ are replaced by -(|λ| + μ), so
    that a step leads uphill and away from saddles. A step that succeeds lowers the damping μ. One
    that fails raises it, and gives way to EM's step. Each column of the Hessian is counted as one
    E-step, so this suits few parameters and a tight tolerance.
    """

    patience = 1
    needs_rows = True

    def validate(self, problem: Problem) -> None:
        size = sum(
            leaf.size for leaf in jax.tree.leaves(parameter_shapes(problem.model, problem.data))
        )
        if size > _MOST_PARAMETERS:
            raise ValueError(
                f"Newton forms the Hessian of at most {_MOST_PARAMETERS:,} parameters, and this "
                f"model has {size:,}. Use em.QuasiNewton()."
            )

    def blank(self, problem: Problem, params: Params) -> Damping:
        return Damping(jnp.ones((), numerics.float_dtype()), jnp.array(False))

    def forget(self, memory: Damping) -> Damping:
        # This undoes the fall that `propose` granted in advance, and then raises the damping.
        return Damping(jnp.clip(16 * memory.amount, 1e-4, 16), jnp.array(False))

    def propose(self, problem: Problem, memory: Damping, visit: Visit) -> Proposal:
        chart = problem.reparameterise(visit.params)
        origin = jnp.zeros(chart.size, visit.point.dtype)
        score = jax.grad(lambda vector: problem.objective(chart.params(vector)))
        gradient, column = jax.linearize(score, origin)
        # Pieces of equal size, the last padded with zeros, need only one copy of the code.
        pieces = -(-chart.size // _COLUMNS_AT_ONCE)
        size = -(-chart.size // pieces)
        basis = jnp.eye(pieces * size, chart.size, dtype=origin.dtype)
        hessian = jax.lax.map(column, basis, batch_size=size)[: chart.size]

        damping = jnp.where(memory.leapt, memory.amount / 4, memory.amount)
        damping = jnp.maximum(damping, 64 * numerics.epsilon())
        step = _uphill(gradient, hessian, damping)
        leap = flatten(chart.params(step))
        leaps = jnp.isfinite(leap).all() & (leap != visit.point).any()
        return Proposal(Damping(damping, leaps), leap, visit.image, leaps, True, 1 + chart.size)


def _uphill(gradient: Array, hessian: Array, damping: Scalar) -> Array:
    scale = numerics.divide(1, jnp.sqrt(jnp.abs(linalg.diagonal(hessian))))
    scaled = scale[:, None] * hessian * scale
    values, vectors = linalg.singly(jnp.linalg.eigh, jnp.where(jnp.isfinite(scaled), scaled, 0))
    along = numerics.matmul(scale * gradient, vectors) / (jnp.abs(values) + damping)
    return scale * numerics.matmul(vectors, along)
