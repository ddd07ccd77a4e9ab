"""The derivative of a stationary point, by the implicit function theorem.

If a score G(θ, u) is zero at θ(u), then dθ = -J⁺ (∂G/∂u) du, with J = ∂G/∂θ. The pseudo-inverse
leaves out the directions that nothing identifies. How θ was found plays no part.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from emjax.constraints import Simplex
from emjax.core import numerics, parameters
from emjax.core.numerics import linalg
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.parameters import Constraints
from emjax.core.types import Array, Fixed, Params, PyTree, Scalar

#: Maps ``(params, at)`` to a value in nats, and to any auxiliary results that depend on ``at``.
#: For EM the value is Q(params | at), and the auxiliary result is the log-likelihood at ``at``.
LocalObjective = Callable[[Params, Params], tuple[Scalar, PyTree]]

# Newton's method takes only a few steps near a regular maximum. The limit allows for its linear
# convergence near a singular one.
_NEWTON_STEPS = 40
# How many columns of the Jacobian are computed at once. Each takes the memory of one gradient.
_COLUMNS_AT_ONCE = 16
# A point is not stationary if Newton's method predicts a gain of more than this many nats from it.
_STATIONARY_GAIN = 1e-3
# When the Jacobian is scaled, a unitless coordinate counts as having at least this fraction of the
# largest such curvature. Otherwise a curvature that is only rounding would be scaled up to 1.
_LEAST_RELATIVE_CURVATURE = 1e-3


class _NewtonState(NamedTuple):
    """Newton's method after it has evaluated ``params`` and proposed ``proposal``."""

    n_steps: Array | int
    params: Params
    proposal: Params
    inverse: Array
    predicted_gain: Scalar
    total_gain: Scalar
    keep_going: Array


def with_derivative(
    objective: LocalObjective,
    point: Params,
    auxiliary: PyTree,
    constraints: Constraints,
    fixed: Fixed | None,
    *,
    polish: Array | None = None,
) -> tuple[Params, PyTree]:
    """Return ``point`` and ``auxiliary`` unchanged, but with a stationary point's derivatives.

    The derivatives are with respect to ``fixed`` and to every array that ``objective`` closes over.
    Unless the result is differentiated, this function adds nothing to a compiled program.

    Args:
        objective: its value must be stationary in ``params`` where ``params = at = point``.
        point: the stationary point, however it was found.
        auxiliary: the second result of ``objective`` at that point.
        constraints: the sets that the parameters live in.
        fixed: the fixed values.
        polish: how many nats below the exact stationary point ``point`` may be. Newton's method
            then finds the exact point first, and the derivatives are NaN if it fails. None takes
            ``point`` to be exact.
    """
    point, auxiliary = lax.stop_gradient((point, auxiliary))
    # A custom derivative sees only its own arguments. So trace the objective, and pass the arrays
    # that it closes over as arguments.
    traced, shapes = jax.make_jaxpr(objective, return_shape=True)(point, point)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def evaluate(closed_over: list[Any], params: Params, at: Params) -> tuple[Scalar, PyTree]:
        flat = jax.core.eval_jaxpr(jaxpr, closed_over, *jax.tree.leaves((params, at)))
        return jax.tree.unflatten(structure, flat)

    @jax.custom_jvp
    def identity(inputs: PyTree, found: PyTree, polish: Array | None) -> PyTree:
        return found

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        inputs, _, polish = primals
        found = identity(*primals)
        system = _System(evaluate, constraints, *inputs)
        constant = system._replace(
            closed_over=lax.stop_gradient(system.closed_over), fixed=lax.stop_gradient(system.fixed)
        )
        start = lax.stop_gradient(found[0])
        exact, inverse, valid = lax.stop_gradient(_newton(constant, start, polish))
        # b - c is zero, but has the point's own derivative, which second derivatives need.
        exact = jax.tree.map(lambda a, b, c: a + (b - c), exact, found[0], start)
        moved = _tangents(system, exact, inverse, tangents[0])
        return found, jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan), moved)

    identity.defjvp(rule, symbolic_zeros=True)
    return identity((list(traced.consts), fixed), (point, auxiliary), polish)


class _System(NamedTuple):
    """The equations G = 0, in coordinates around some origin."""

    evaluate: Callable[[list[Any], Params, Params], tuple[Scalar, PyTree]]
    constraints: Constraints
    closed_over: list[Any]
    fixed: Fixed | None

    def reparameterise(self, origin: Params) -> Reparameterisation:
        origin = parameters.impose(
            _zero_tiny_probabilities(origin, self.constraints), self.fixed, self.constraints
        )
        return Reparameterisation(origin, self.constraints, self.fixed)

    def score(
        self, coordinates: Reparameterisation, vector: Array
    ) -> tuple[Array, tuple[Params, PyTree]]:
        """Return G at ``vector``, together with the parameters and auxiliary results there."""
        at = coordinates.params(vector)
        score, auxiliary = jax.grad(
            lambda vector: self.evaluate(self.closed_over, coordinates.params(vector), at),
            has_aux=True,
        )(vector)
        return score, (at, auxiliary)


def _zero_tiny_probabilities(params: Params, constraints: Constraints) -> Params:
    """Set vanishing probabilities to zero, since their curvature would overflow."""
    values = parameters.named(params)
    for name, value in values.items():
        if isinstance(parameters.constraint_of(constraints, name), Simplex):
            values[name] = jnp.where(jnp.abs(value) < numerics.epsilon() ** 2, 0, value)
    return parameters.unnamed(values, params)


def _newton(system: _System, start: Params, polish: Array | None) -> tuple[Params, Array, Array]:
    """Return the exact stationary point near ``start``, J⁺ there, and whether it was found."""

    def linearize(params: Params) -> tuple[Params, Array, Scalar]:
        """Return the point after one damped Newton step, J⁺, and the step's predicted gain."""
        coordinates = system.reparameterise(params)
        zero = jnp.zeros(coordinates.size)

        def column(index: Array) -> tuple[Array, Array]:
            direction = jax.nn.one_hot(index, coordinates.size, dtype=zero.dtype)
            return jax.jvp(
                lambda vector: system.score(coordinates, vector)[0], (zero,), (direction,)
            )

        # Pad to equal batches: a remainder would compile a second copy of the derivative.
        count = -(-coordinates.size // _COLUMNS_AT_ONCE)
        indices = jnp.arange(count * -(-coordinates.size // count)).reshape(count, -1)
        scores, columns = lax.map(jax.vmap(column), indices)
        score = scores[0, 0]
        inverse = _pseudo_inverse(
            columns.reshape(-1, coordinates.size)[: coordinates.size].T, coordinates
        )
        step = -numerics.matmul(inverse, score)
        predicted_gain = jnp.abs((step * score).sum()) / 2
        return (
            coordinates.params(step / jnp.maximum(jnp.sqrt(predicted_gain), 1)),
            inverse,
            predicted_gain,
        )

    if polish is None:
        return start, linearize(start)[1], jnp.array(True)

    def iterate(state: _NewtonState) -> _NewtonState:
        proposal, inverse, gain = linearize(state.proposal)
        total_gain = state.total_gain + gain
        # Go on for as long as the gain keeps halving, even once it is tiny: the Jacobian is
        # singular along a flat direction only at the exact point.
        keep_going = (gain > _STATIONARY_GAIN) | (gain < state.predicted_gain / 2)
        keep_going &= (state.n_steps < _NEWTON_STEPS) & (total_gain <= polish)
        return _NewtonState(
            state.n_steps + 1, state.proposal, proposal, inverse, gain, total_gain, keep_going
        )

    size = system.reparameterise(start).size
    first = _NewtonState(
        n_steps=0,
        params=start,
        proposal=start,
        inverse=jnp.zeros((size, size)),
        predicted_gain=jnp.zeros(()) + jnp.inf,
        total_gain=jnp.zeros(()),
        keep_going=jnp.array(True),
    )
    last = lax.while_loop(lambda state: state.keep_going, iterate, first)
    found = (last.predicted_gain <= _STATIONARY_GAIN) & (last.total_gain <= polish)
    return last.params, last.inverse, found


def _pseudo_inverse(jacobian: Array, coordinates: Reparameterisation) -> Array:
    """Compute J⁺. J is first scaled to a unit diagonal, so that its rank ignores units."""
    jacobian = jnp.where(coordinates.free & coordinates.free[:, None], jacobian, 0)
    curvature = jnp.abs(jnp.diagonal(jacobian))
    floor = _LEAST_RELATIVE_CURVATURE * jnp.where(coordinates.unitless, curvature, 0).max()
    scale = numerics.divide(1, jnp.sqrt(jnp.maximum(curvature, floor * coordinates.unitless)))
    scaled = scale[:, None] * jacobian * scale
    finite = jnp.isfinite(scaled).all()
    pinv = functools.partial(jnp.linalg.pinv, rtol=numerics.epsilon() ** (2 / 3))
    inverse = linalg.singly(pinv, jnp.where(finite, scaled, 0))
    return jnp.where(finite, scale[:, None] * inverse * scale, jnp.nan)


def _tangents(system: _System, point: Params, inverse: Array, input_tangents: PyTree) -> PyTree:
    """Compute the tangents of the point and the auxiliary results from those of the inputs."""
    inputs, structure = jax.tree.flatten((system.closed_over, system.fixed))
    # Leave out the inputs that do not vary. A tangent of zeros would give NaN when it is
    # multiplied by a missing or infinite value.
    tangents = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(input_tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def score(vector: Array, moving: dict[int, Array]) -> PyTree:
        leaves = [moving.get(i, x) for i, x in enumerate(inputs)]
        closed_over, fixed = jax.tree.unflatten(structure, leaves)
        moved = system._replace(closed_over=closed_over, fixed=fixed)
        return moved.score(moved.reparameterise(point), vector)

    zero = jnp.zeros(len(inverse))
    primals = zero, {i: inputs[i] for i in tangents}

    # The first round solves the linear system and the second refines it, which is also what makes
    # second derivatives right. The third reads off the result.
    def refine(direction: Array, _: None) -> tuple[Array, PyTree]:
        residual, moved = jax.jvp(score, primals, (direction, tangents))[1]
        return direction - numerics.matmul(inverse, residual), moved

    return jax.tree.map(lambda rounds: rounds[-1], lax.scan(refine, zero, length=3)[1])
