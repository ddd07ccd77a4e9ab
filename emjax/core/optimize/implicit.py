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
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from emjax.constraints import Simplex
from emjax.core import numerics, parameters
from emjax.core.optimize.pseudo_inverse import Inverse, Product, blank_inverse
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.parameters import Constraints
from emjax.core.runtime.settings import derivative_rule
from emjax.core.types import Array, Fixed, Params, PyTree, Scalar

#: Maps ``(params, at)`` to a value in nats, such as Q(params | at), and to any auxiliary results.
#: Those must be stationary in ``params``, as the value is, but may depend on ``at`` in any way.
LocalObjective = Callable[[Params, Params], tuple[Scalar, PyTree]]

# Newton's method takes only a few steps near a regular maximum. The limit allows for its linear
# convergence near a singular one.
_NEWTON_STEPS = 40
# A point is not stationary if Newton's method predicts a gain of more than this many nats from it.
_STATIONARY_GAIN = 1e-3
# How many units in the last place the residual of a linear system, or a parameter, may be off by.
_ULPS = 8


class _Inputs(NamedTuple):
    """What the stationary point depends on: arrays of the objective, fixed values, constraints."""

    closed_over: list[Any]
    fixed: Fixed | None
    of_constraints: dict[int, Array]


class _NewtonState(NamedTuple):
    """Newton's method after it has evaluated ``params`` and proposed ``proposal``."""

    n_steps: Array | int
    params: Params
    proposal: Params
    inverse: Inverse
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
    symmetric: bool = True,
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
        symmetric: whether the value ignores ``at``, which makes J its Hessian.
    """
    point, auxiliary = lax.stop_gradient((point, auxiliary))
    # A custom derivative sees only its own arguments. So trace the objective, and pass the arrays
    # that it closes over as arguments.
    traced, shapes = jax.make_jaxpr(objective, return_shape=True)(point, point)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    # The same goes for any traced arrays in the constraints, which are numbered as leaves.
    leaves = jax.tree.leaves(dict(constraints))
    of_constraints = {i: leaf for i, leaf in enumerate(leaves) if numerics.is_traced(leaf)}

    @jax.custom_jvp
    def identity(inputs: _Inputs, found: PyTree, polish: Array | None) -> PyTree:
        return found

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        inputs, _, polish = primals
        found = identity(*primals)
        system = _System(jaxpr, structure, constraints)
        start = lax.stop_gradient(found[0])
        exact, inverse, valid = lax.stop_gradient(
            _newton(system, lax.stop_gradient(inputs), start, polish)
        )
        # b - c is zero, but has the point's own derivative, which second derivatives need.
        exact = jax.tree.map(lambda a, b, c: a + (b - c), exact, found[0], start)
        moved = _tangents(system, inputs, tangents[0], exact, inverse, symmetric=symmetric)
        return found, jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan), moved)

    identity.defjvp(derivative_rule(rule), symbolic_zeros=True)
    inputs = _Inputs(list(traced.consts), fixed, of_constraints)
    return identity(inputs, (point, auxiliary), polish)


class _System:
    """The equations G = 0, in coordinates around any origin.

    Args:
        jaxpr: the traced objective.
        structure: the structure of its results.
        constraints: the sets that the parameters live in.
    """

    def __init__(self, jaxpr: Jaxpr, structure: PyTree, constraints: Constraints) -> None:
        # Drop what no result needs, such as an E-step's statistics, or JAX would differentiate it.
        self._jaxpr, _ = dce_jaxpr(jaxpr, True, instantiate=True)
        self._structure = structure
        self._constraints = constraints
        # With `jit`, each of these is traced once for both Newton's method and the derivative.
        self.score = jax.jit(self._score)
        self.linearize = jax.jit(self._linearize)

    def reparameterise(self, inputs: _Inputs, origin: Params) -> Reparameterisation:
        """Return coordinates around ``origin``, with the fixed values put in."""
        leaves, structure = jax.tree.flatten(dict(self._constraints))
        leaves = [inputs.of_constraints.get(i, leaf) for i, leaf in enumerate(leaves)]
        constraints = jax.tree.unflatten(structure, leaves)
        origin = _zero_tiny_probabilities(origin, constraints)
        origin = parameters.impose(origin, inputs.fixed, constraints)
        return Reparameterisation(origin, constraints, inputs.fixed)

    def evaluate(self, inputs: _Inputs, params: Params, at: Params) -> tuple[Scalar, PyTree]:
        """Return the objective's value and its auxiliary results."""
        flat = jax.core.eval_jaxpr(self._jaxpr, inputs.closed_over, *jax.tree.leaves((params, at)))
        return jax.tree.unflatten(self._structure, flat)

    def _score(self, inputs: _Inputs, origin: Params, vector: Array) -> tuple[Array, Scalar]:
        """Return G at the coordinates ``vector``, and the objective's value there."""
        coordinates = self.reparameterise(inputs, origin)
        params, pull_back = jax.vjp(coordinates.params, vector)
        value, gradient = jax.value_and_grad(lambda p: self.evaluate(inputs, p, params)[0])(params)
        return pull_back(gradient)[0], value

    def _linearize(self, inputs: _Inputs, origin: Params) -> tuple[Array, Product, Scalar]:
        """Return G at ``origin``, the function that multiplies by J, and the objective's value."""
        zero = jnp.zeros(self.reparameterise(inputs, origin).size)
        return jax.linearize(functools.partial(self.score, inputs, origin), zero, has_aux=True)


def _zero_tiny_probabilities(params: Params, constraints: Constraints) -> Params:
    """Set vanishing probabilities to zero, since their curvature would overflow."""
    values = parameters.named(params)
    for name, value in values.items():
        if isinstance(parameters.constraint_of(constraints, name), Simplex):
            values[name] = jnp.where(jnp.abs(value) < numerics.epsilon() ** 2, 0, value)
    return parameters.unnamed(values, params)


def _newton(
    system: _System, inputs: _Inputs, start: Params, polish: Array | None
) -> tuple[Params, Inverse, Array]:
    """Return the exact stationary point near ``start``, J⁺ there, and whether it was found."""
    coordinates = system.reparameterise(inputs, start)
    blank = blank_inverse(coordinates.size)
    if polish is None:
        product = system.linearize(inputs, start)[1]
        return start, blank.update(product, coordinates.unitless), jnp.array(True)

    def iterate(state: _NewtonState) -> _NewtonState:
        coordinates = system.reparameterise(inputs, state.proposal)
        score, product, value = system.linearize(inputs, state.proposal)
        inverse = state.inverse.update(product, coordinates.unitless)
        # Half of the digits are enough, since the next step corrects this one.
        step, _ = inverse.apply(product, -score, numerics.epsilon() ** 0.5)
        gain = jnp.abs((step * score).sum()) / 2
        proposal = coordinates.params(step / jnp.maximum(jnp.sqrt(gain), 1))
        total_gain = state.total_gain + gain
        # Go on for as long as the gain keeps halving, until rounding the parameters would lose as
        # much: the Jacobian is singular along a flat direction only at the exact point.
        rounding = _ULPS * numerics.epsilon() ** 2 * jnp.abs(value)
        improving = (gain < state.predicted_gain / 2) & (gain > rounding)
        keep_going = (gain > _STATIONARY_GAIN) | improving
        keep_going &= (state.n_steps < _NEWTON_STEPS) & (total_gain <= polish)
        return _NewtonState(
            state.n_steps + 1, state.proposal, proposal, inverse, gain, total_gain, keep_going
        )

    first = _NewtonState(
        n_steps=0,
        params=start,
        proposal=start,
        inverse=blank,
        predicted_gain=jnp.zeros(()) + jnp.inf,
        total_gain=jnp.zeros(()),
        keep_going=jnp.array(True),
    )
    last = lax.while_loop(lambda state: state.keep_going, iterate, first)
    found = (last.predicted_gain <= _STATIONARY_GAIN) & (last.total_gain <= polish)
    return last.params, last.inverse, found


def _tangents(
    system: _System,
    inputs: _Inputs,
    input_tangents: _Inputs,
    point: Params,
    inverse: Inverse,
    *,
    symmetric: bool,
) -> PyTree:
    """Compute the tangents of the point and the auxiliary results from those of the inputs."""
    leaves, structure = jax.tree.flatten(inputs)
    # Leave out the inputs that do not vary. A tangent of zeros would give NaN when it is
    # multiplied by a missing or infinite value.
    tangents = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(input_tangents))
        if not isinstance(tangent, SymbolicZero)
    }
    primals = {i: leaves[i] for i in tangents}
    zero = jnp.zeros(system.reparameterise(inputs, point).size)

    def inputs_with(moving: dict[int, Array]) -> _Inputs:
        return jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])

    def score(moving: dict[int, Array]) -> Array:
        return system.score(inputs_with(moving), point, zero)[0]

    def results(vector: Array, moving: dict[int, Array]) -> tuple[Params, PyTree]:
        moved = inputs_with(moving)
        coordinates = system.reparameterise(moved, point)
        # Only `at` follows the solution, since the results are stationary in `params`. That is the
        # envelope theorem. JAX then drops the solve if all that is wanted ignores `at`.
        at = coordinates.params(vector)
        return at, system.evaluate(moved, coordinates.params(zero), at)[1]

    # JAX differentiates and transposes this call as the solution of J x = b, and never looks inside
    # the solvers. That gives reverse mode, and second derivatives.
    direction = lax.custom_linear_solve(
        system.linearize(inputs, point)[1],
        -jax.jvp(score, (primals,), (tangents,))[1],
        solve=functools.partial(_solve, inverse),
        transpose_solve=functools.partial(_solve, inverse.transposed()),
        symmetric=symmetric,
    )
    return jax.jvp(results, (zero, primals), (direction, tangents))[1]


def _solve(inverse: Inverse, product: Product, right: Array) -> Array:
    """Return J⁺ ``right`` to full precision, or else NaN."""
    solution, converged = inverse.apply(product, right, _ULPS * numerics.epsilon())
    return jnp.where(converged, solution, jnp.nan)
