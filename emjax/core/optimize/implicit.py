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

#: ``(params, at)`` to a height in nats, and to anything else that is measured at ``at``.
Surface = Callable[[Params, Params], tuple[Scalar, PyTree]]

_NEWTON_STEPS = 40
_COLUMNS_AT_ONCE = 16
# A point from which Newton's method still promises this many nats is not stationary.
_SETTLED = 1e-3


def with_derivative(
    surface: Surface,
    point: Params,
    measured: PyTree,
    constraints: Constraints,
    fixed: Fixed | None,
    *,
    polish: Array | None = None,
) -> tuple[Params, PyTree]:
    """``point`` and ``measured`` unchanged, but with the derivatives of a stationary point.

    They are with respect to ``fixed`` and to all that ``surface`` closes over. Unless something
    differentiates the result, this adds nothing to a program.

    Args:
        surface: its height is stationary in ``params`` where ``params = at = point``.
        point: the stationary point, however it was found.
        measured: the second result of ``surface`` there.
        constraints: the sets that the parameters live in.
        fixed: the entries that are held.
        polish: how many nats short of the exact point this one may be. Newton's method then finds
            that first, and the derivatives are NaN if it does not. None takes the point as it is.
    """
    point, measured = lax.stop_gradient((point, measured))
    # A custom derivative sees only its arguments, so what the surface closes over becomes some.
    traced, shapes = jax.make_jaxpr(surface, return_shape=True)(point, point)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def evaluate(closed_over: list[Any], params: Params, at: Params) -> tuple[Scalar, PyTree]:
        flat = jax.core.eval_jaxpr(jaxpr, closed_over, *jax.tree.leaves((params, at)))
        return jax.tree.unflatten(structure, flat)

    @jax.custom_jvp
    def identity(inputs: PyTree, found: PyTree, polish: Array | None) -> PyTree:
        return found

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        (inputs, _, polish), found = primals, identity(*primals)
        system = _System(evaluate, constraints, *inputs)
        constant = system._replace(
            closed_over=lax.stop_gradient(system.closed_over), fixed=lax.stop_gradient(system.fixed)
        )
        start = lax.stop_gradient(found[0])
        exact, inverse, sound = lax.stop_gradient(_newton(constant, start, polish))
        # The zero that is added carries the point's own derivative, for derivatives of this rule.
        exact = jax.tree.map(lambda a, b, c: a + (b - c), exact, found[0], start)
        moved = _tangents(system, exact, inverse, tangents[0])
        return found, jax.tree.map(lambda leaf: leaf * jnp.where(sound, 1, jnp.nan), moved)

    identity.defjvp(rule, symbolic_zeros=True)
    return identity((list(traced.consts), fixed), (point, measured), polish)


class _System(NamedTuple):
    """The equations G = 0, in coordinates around some origin."""

    evaluate: Callable[[list[Any], Params, Params], tuple[Scalar, PyTree]]
    constraints: Constraints
    closed_over: list[Any]
    fixed: Fixed | None

    def reparameterise(self, origin: Params) -> Reparameterisation:
        origin = parameters.impose(_snapped(origin, self.constraints), self.fixed, self.constraints)
        return Reparameterisation(origin, self.constraints, self.fixed)

    def score(
        self, chart: Reparameterisation, vector: Array
    ) -> tuple[Array, tuple[Params, PyTree]]:
        """G at ``vector``, with the parameters and the measurements there."""
        at = chart.params(vector)
        score, measured = jax.grad(
            lambda vector: self.evaluate(self.closed_over, chart.params(vector), at), has_aux=True
        )(vector)
        return score, (at, measured)


def _snapped(params: Params, constraints: Constraints) -> Params:
    """``params`` with vanishing probabilities at zero, since their curvature would overflow."""
    values = parameters.named(params)
    for name, value in values.items():
        if isinstance(parameters.constraint_of(constraints, name), Simplex):
            values[name] = jnp.where(jnp.abs(value) < numerics.epsilon() ** 2, 0, value)
    return parameters.unnamed(values, params)


def _newton(system: _System, start: Params, polish: Array | None) -> tuple[Params, Array, Array]:
    """The exact stationary point near ``start``, J⁺ there, and whether it was found."""

    def linearize(params: Params) -> tuple[Params, Array, Scalar]:
        chart = system.reparameterise(params)
        zero = jnp.zeros(chart.size)

        def column(index: Array) -> tuple[Array, Array]:
            direction = jax.nn.one_hot(index, chart.size, dtype=zero.dtype)
            return jax.jvp(lambda vector: system.score(chart, vector)[0], (zero,), (direction,))

        # Equal batches with no remainder keep one copy of the derivative in the program.
        count = -(-chart.size // _COLUMNS_AT_ONCE)
        indices = jnp.arange(count * -(-chart.size // count)).reshape(count, -1)
        scores, columns = lax.map(jax.vmap(column), indices)
        score = scores[0, 0]
        inverse = _pseudo_inverse(columns.reshape(-1, chart.size)[: chart.size].T, chart)
        step = -numerics.matmul(inverse, score)
        promise = jnp.abs((step * score).sum()) / 2
        return chart.params(step / jnp.maximum(jnp.sqrt(promise), 1)), inverse, promise

    if polish is None:
        return start, linearize(start)[1], jnp.array(True)

    def iterate(carry: PyTree) -> PyTree:
        count, _, params, _, last, total, _ = carry
        following, inverse, promise = linearize(params)
        # Only rounding ends the fall: a flat direction shows as one only at the exact point.
        going = (promise > _SETTLED) | (promise < last / 2)
        going &= (count < _NEWTON_STEPS) & (total + promise <= polish)
        return count + 1, params, following, inverse, promise, total + promise, going

    size, zero = system.reparameterise(start).size, jnp.zeros(())
    carry = 0, start, start, jnp.zeros((size, size)), zero + jnp.inf, zero, jnp.array(True)
    _, params, _, inverse, promise, total, _ = lax.while_loop(lambda c: c[-1], iterate, carry)
    return params, inverse, (promise <= _SETTLED) & (total <= polish)


def _pseudo_inverse(jacobian: Array, chart: Reparameterisation) -> Array:
    """J⁺, with ranks judged on a unit diagonal so that the parameters' units do not matter."""
    jacobian = jnp.where(chart.free & chart.free[:, None], jacobian, 0)
    curvature = jnp.abs(jnp.diagonal(jacobian))
    # Ratios can be compared, so one whose curvature is only rounding is not scaled up.
    floor = 1e-3 * jnp.where(chart.unitless, curvature, 0).max()
    scale = numerics.divide(1, jnp.sqrt(jnp.maximum(curvature, floor * chart.unitless)))
    scaled = scale[:, None] * jacobian * scale
    finite = jnp.isfinite(scaled).all()
    pinv = functools.partial(jnp.linalg.pinv, rtol=numerics.epsilon() ** (2 / 3))
    inverse = linalg.singly(pinv, jnp.where(finite, scaled, 0))
    return jnp.where(finite, scale[:, None] * inverse * scale, jnp.nan)


def _tangents(system: _System, point: Params, inverse: Array, input_tangents: PyTree) -> PyTree:
    """How the point and the measurements move with the inputs."""
    inputs, structure = jax.tree.flatten((system.closed_over, system.fixed))
    # A zero tangent that is written out would turn into NaN beside a missing or infinite value.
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
