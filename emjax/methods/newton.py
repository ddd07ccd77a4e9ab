"""Newton's method, with EM to fall back on."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.model import parameter_shapes
from emjax.core.numerics import linalg
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common.accelerator import Accelerator, Evaluation, Proposal
from emjax.methods.common.space import flatten

# Every step of every restart decomposes the Hessian, at a cost that is cubic in its size.
_MAX_PARAMETERS = 2000
# Each column of the Hessian that is being computed takes the memory of an E-step.
_COLUMNS_AT_ONCE = 32
# A success divides the damping by this factor, and a failure multiplies it.
_DAMPING_FACTOR = 4
# After a failure the damping lies in this range. The scaled curvatures are about 1, so less damping
# would repeat the failed step, and more would hardly move.
_DAMPING_AFTER_FAILURE = (1e-4, 16)


class NewtonState(NamedTuple):
    """The damping μ, and whether the proposed point is Newton's rather than EM's."""

    damping: Scalar
    extrapolated: Array


class Newton(Accelerator):
    """Damped Newton steps on the objective, with the Hessian from automatic differentiation.

    Steps are in unconstrained coordinates. The Hessian is scaled to a unit diagonal, and each
    eigenvalue λ is replaced by -(|λ| + μ), so that a step leads uphill and away from saddles. A
    step that succeeds lowers the damping μ. One that fails raises μ, and is replaced by EM's step.

    Each column of the Hessian is counted as one E-step, so this suits few parameters and a tight
    tolerance. It refuses more than 2,000 parameters.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.Newton()
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Dauphin et al. (2014). Identifying and attacking the saddle point problem in
        high-dimensional non-convex optimization. Advances in Neural Information Processing Systems.
    """

    patience = 1
    needs_rows = True
    _only_differentiates = True

    def validate(self, problem: Problem) -> None:
        shapes = parameter_shapes(problem.model, problem.data)
        size = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        if size > _MAX_PARAMETERS:
            raise ValueError(
                f"Newton forms the Hessian of at most {_MAX_PARAMETERS:,} parameters, and this "
                f"model has {size:,}. Use em.QuasiNewton()."
            )

    def init_memory(self, problem: Problem, params: Params) -> NewtonState:
        return NewtonState(jnp.ones((), numerics.float_dtype()), jnp.array(False))

    def forget(self, memory: NewtonState) -> NewtonState:
        # `propose` has already lowered the damping as if the step had succeeded. One factor undoes
        # that, and the other raises the damping.
        damping = jnp.clip(_DAMPING_FACTOR**2 * memory.damping, *_DAMPING_AFTER_FAILURE)
        return NewtonState(damping, jnp.array(False))

    def propose(self, problem: Problem, memory: NewtonState, evaluation: Evaluation) -> Proposal:
        coordinates = problem.reparameterise(evaluation.params)
        size = coordinates.size
        origin = jnp.zeros(size, evaluation.point.dtype)
        score = jax.grad(lambda vector: problem.objective(coordinates.params(vector)))
        gradient, hessian_times = jax.linearize(score, origin)
        # The last batch of columns is padded with zeros. With batches of one size, the code is
        # compiled only once.
        n_batches = math.ceil(size / _COLUMNS_AT_ONCE)
        batch_size = math.ceil(size / n_batches)
        basis = jnp.eye(n_batches * batch_size, size, dtype=origin.dtype)
        hessian = jax.lax.map(hessian_times, basis, batch_size=batch_size)[:size]

        damping = jnp.where(memory.extrapolated, memory.damping / _DAMPING_FACTOR, memory.damping)
        damping = jnp.maximum(damping, 64 * numerics.epsilon())
        point = flatten(coordinates.params(_saddle_free_step(gradient, hessian, damping)))
        usable = jnp.isfinite(point).all() & (point != evaluation.point).any()
        return Proposal(
            memory=NewtonState(damping, usable),
            extrapolated=point,
            fallback=evaluation.em_update,
            extrapolates=usable,
            n_evaluations=1 + size,
        )


def _saddle_free_step(gradient: Array, hessian: Array, damping: Scalar) -> Array:
    """Return Newton's step, with each eigenvalue λ of the scaled Hessian taken as -(|λ| + μ)."""
    scale = numerics.divide(1, jnp.sqrt(jnp.abs(linalg.diagonal(hessian))))
    scaled = scale[:, None] * hessian * scale
    values, vectors = linalg.singly(jnp.linalg.eigh, jnp.where(jnp.isfinite(scaled), scaled, 0))
    lengths = numerics.matmul(scale * gradient, vectors) / (jnp.abs(values) + damping)
    return scale * numerics.matmul(vectors, lengths)
