"""Safeguarded Newton steps, for the M-steps that have no closed form.

A model supplies the gradient of its objective, the curvature (minus the Hessian, or its
expectation) and the gain of a trial step. One step then has two parts:

    direction = newton_direction(gradient, curvature, free)
    length = step_length(gain, slope=(gradient * direction).sum(axis=-1))

`Profile` finds the direction when one coordinate needs a rule of its own. `newton_ascent` repeats
such steps until they converge. All of these solve many independent problems at once, such as one
for each component, along the leading axes.

`newton_in_bracket` is for problems in a single variable. There the sign of the derivative brackets
the maximum, so the objective itself is never needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.types import Array, HostArray

# A step must gain this share of what its slope predicts (Armijo's rule). A full Newton step on a
# quadratic gains a half, so steps near a maximum are never shortened.
_SUFFICIENT_GAIN = 0.1
# A step that still fails at a billionth of its length is abandoned.
_MAX_HALVINGS = 30
# An objective is a sum of many terms, so `newton_ascent` trusts it to this many rounding errors.
_ROUNDING_ERRORS = 16

# The longest step of `newton_in_bracket`. On a log scale it is a factor of 20.
_MAX_SCALAR_STEP = 3.0
# Enough for bisection alone to narrow a bracket to the rounding of float64.
_MAX_SCALAR_ITERATIONS = 60


# The direction.


def mask_fixed(gradient: Array, curvature: Array, free: HostArray) -> tuple[Array, Array]:
    """Return the gradient and the curvature with zeros for every entry that is not ``free``."""
    both_free = free[..., :, None] & free[..., None, :]
    return jnp.where(free, gradient, 0), jnp.where(both_free, curvature, 0)


def newton_direction(gradient: Array, curvature: Array, free: HostArray | None = None) -> Array:
    """Solve ``curvature @ direction = gradient`` for the free entries, and leave the others zero.

    The diagonal is raised by about its own rounding error. This damping keeps the direction finite
    where the curvature is singular. It does not move the maximum, where the gradient is zero.

    Args:
        gradient: ``(..., m)``.
        curvature: ``(..., m, m)``, positive semi-definite.
        free: ``(..., m)``, which entries may change. By default all may.

    Returns:
        The direction, ``(..., m)``.
    """
    if free is not None:
        gradient, curvature = mask_fixed(gradient, curvature, free)
    m = gradient.shape[-1]
    diagonal = linalg.diagonal(curvature)
    damping = jnp.where(diagonal > 0, 2 * m * numerics.epsilon() * diagonal, 1)
    damped = curvature + damping[..., None] * jnp.eye(m, dtype=curvature.dtype)
    return linalg.solve(damped, gradient[..., None])[..., 0]


class Profile(NamedTuple):
    """A quadratic objective as a function of its first coordinate, with the others at their best.

    The caller chooses the step of the first coordinate, which it may bound or share between
    problems, and `direction` adds the best steps of the others. Choosing ``gradient / curvature``
    gives the ordinary Newton direction.

    Attributes:
        gradient: ``(...)``, of the profiled objective.
        curvature: ``(...)``, the Schur complement of the other coordinates' curvature.
        others: ``(..., m - 1)``, the best step of the others if the first coordinate stays.
        coupling: ``(..., m - 1)``, how much that step falls for a unit step of the first.
    """

    gradient: Array
    curvature: Array
    others: Array
    coupling: Array

    @classmethod
    def of(
        cls,
        gradient: Array,
        curvature: Array,
        solve: Callable[[Array, Array], Array] = newton_direction,
    ) -> "Profile":
        """Profile the quadratic with ``gradient (..., m)`` and ``curvature (..., m, m)``.

        ``solve`` is given a gradient and a curvature for the other coordinates, and returns their
        Newton direction.
        """
        cross = curvature[..., 1:, 0]
        right_sides = jnp.stack([gradient[..., 1:], cross])
        others, coupling = jax.vmap(solve, (0, None))(right_sides, curvature[..., 1:, 1:])
        return cls(
            gradient=gradient[..., 0] - (cross * others).sum(axis=-1),
            curvature=curvature[..., 0, 0] - (cross * coupling).sum(axis=-1),
            others=others,
            coupling=coupling,
        )

    def direction(self, first: Array) -> Array:
        """Return the direction ``(..., m)`` in which the first coordinate moves by ``first``."""
        first = first[..., None]
        return jnp.concatenate([first, self.others - first * self.coupling], axis=-1)


# The length.


def _is_sufficient(gain: Array, length: Array, slope: Array, noise: ArrayLike) -> Array:
    """Return whether a step of this ``length`` has gained enough. A gain of NaN has not."""
    return gain >= _SUFFICIENT_GAIN * length * jnp.maximum(slope, 0) - noise


class _HalvingState(NamedTuple):
    n_halvings: Array
    length: Array
    rejected: Array


def step_length(
    gain: Callable[[Array], Array],
    slope: Array,
    *,
    longest: ArrayLike = 1.0,
    noise: ArrayLike = 0.0,
) -> Array:
    """Halve each problem's step until it raises the objective enough.

    The length is piecewise constant, so its derivative is zero. Build ``gain`` from values behind
    ``lax.stop_gradient``, which spares JAX from tracing the derivative of the loop.

    Args:
        gain: takes the lengths ``(...)`` and returns the rise of each objective. NaN is a failure.
        slope: ``(...)``, the derivative of ``gain`` at length zero.
        longest: the length to try first.
        noise: the rounding error of ``gain``. A shortfall within it is forgiven, since a step near
            the maximum gains less than can be measured.

    Returns:
        The lengths ``(...)``, at which no objective falls by more than ``noise``. A length is zero
        if all that were tried failed.
    """
    slope, longest, noise = lax.stop_gradient((slope, longest, noise))

    def halve(state: _HalvingState) -> _HalvingState:
        shorter = jnp.where(state.n_halvings < _MAX_HALVINGS, state.length / 2, 0)
        length = jnp.where(state.rejected, shorter, state.length)
        rejected = ~_is_sufficient(gain(length), length, slope, noise) & (length > 0)
        return _HalvingState(state.n_halvings + 1, length, rejected)

    # Starting from a rejected step of twice the length compiles only one copy of `gain`.
    doubled = jnp.full_like(slope, 2) * longest
    start = _HalvingState(jnp.int32(0), doubled, jnp.ones(slope.shape, bool))
    return lax.while_loop(lambda state: state.rejected.any(), halve, start).length


# Several steps.


class Proposal(NamedTuple):
    """The objectives of ``k`` problems at some points, and the step that each proposes from there.

    Attributes:
        value: ``(k,)``, the objective.
        direction: ``(k, m)``, the full step.
        slope: ``(k,)``, the derivative of the objective along the step.
        converged: ``(k,)``, whether the step is too small to be worth another iteration.
    """

    value: Array
    direction: Array
    slope: Array
    converged: Array


class _AscentState(NamedTuple):
    """The last accepted points, their proposal, and the share of its step that is tried next."""

    n_evaluations: Array
    point: Array
    proposal: Proposal
    length: Array


def newton_ascent(
    propose: Callable[[Array], Proposal], start: Array, max_steps: int
) -> tuple[Array, Proposal]:
    """Take Newton steps, each halved until it gains enough, until all problems have converged.

    This does the work of `step_length` in a loop, but calls ``propose`` only once an iteration.
    A problem whose step is rejected halves it, while the others go on to their next steps.

    Args:
        propose: takes points ``(k, m)``, and returns the objectives and the steps from there.
        start: ``(k, m)``.
        max_steps: the most steps to try, whether accepted or not.

    Returns:
        The last accepted points, and their proposal, whose step has not been taken. No objective is
        lower than at ``start``, beyond rounding. JAX cannot differentiate the loop in reverse.
    """

    def iterate(state: _AscentState) -> _AscentState:
        old = state.proposal
        trial = state.point + state.length[:, None] * old.direction
        new = propose(trial)
        noise = _ROUNDING_ERRORS * numerics.epsilon() * jnp.abs(old.value)
        accepted = _is_sufficient(new.value - old.value, state.length, old.slope, noise)
        accepted |= state.n_evaluations == 0
        point, proposal = jax.vmap(numerics.select)(accepted, (trial, new), (state.point, old))
        length = jnp.where(accepted, 1, state.length / 2)
        return _AscentState(state.n_evaluations + 1, point, proposal, length)

    def is_running(state: _AscentState) -> Array:
        return ~state.proposal.converged.all() & (state.n_evaluations <= max_steps)

    # The first iteration takes a step of zero, so that only one copy of `propose` is compiled.
    zeros = jnp.zeros(len(start), start.dtype)
    no_step = Proposal(zeros, jnp.zeros_like(start), zeros, jnp.zeros(len(start), bool))
    end = lax.while_loop(is_running, iterate, _AscentState(jnp.int32(0), start, no_step, zeros))
    return end.point, end.proposal


# Problems in one variable.


class _BracketState(NamedTuple):
    """Each entry's maximum lies between ``below`` and ``above``, and ``x`` is its estimate."""

    n_iterations: Array
    x: Array
    below: Array
    above: Array
    active: Array


def newton_in_bracket(
    slope: Callable[[Array], Array], start: Array, low: ArrayLike, high: ArrayLike
) -> Array:
    """Maximise many functions of one variable each, by Newton's method with bisection.

    Args:
        slope: returns the derivative of each entry's own objective. The variable should be one,
            such as a logarithm, in which a step of 1 is moderate.
        start: where to begin. Each entry ends at the maximum that is uphill from here.
        low: the lowest value allowed.
        high: the highest value allowed.

    Returns:
        The maxima, shaped like ``start``. Their derivatives are those of the exact maxima, and zero
        at a bound.
    """
    # Each Newton step squares the error, so a step this short leaves little more than rounding.
    tolerance = numerics.epsilon() ** 0.4

    def solve(slope: Callable[[Array], Array], start: Array) -> Array:
        def iterate(state: _BracketState) -> _BracketState:
            x = state.x
            first, second = jax.jvp(slope, (x,), (jnp.ones_like(x),))
            below = jnp.where(first > 0, x, state.below)
            above = jnp.where(first < 0, x, state.above)
            # The floor on the curvature limits the step, and sends it uphill in a convex stretch.
            curvature = jnp.maximum(-second, jnp.abs(first) / _MAX_SCALAR_STEP)
            new = jnp.clip(x + numerics.divide(first, curvature), low, high)
            new = jnp.where((new < below) | (new > above), (below + above) / 2, new)
            new = jnp.where(state.active & jnp.isfinite(new), new, x)
            active = jnp.abs(new - x) > tolerance
            return _BracketState(state.n_iterations + 1, new, below, above, active)

        def is_running(state: _BracketState) -> Array:
            return (state.n_iterations < _MAX_SCALAR_ITERATIONS) & state.active.any()

        infinity = jnp.full_like(start, jnp.inf)
        state = _BracketState(
            n_iterations=jnp.int32(0),
            x=jnp.clip(start, low, high),
            below=-infinity,
            above=infinity,
            active=jnp.ones(start.shape, bool),
        )
        return lax.while_loop(is_running, iterate, state).x

    def solve_diagonal(linear: Callable[[Array], Array], right: Array) -> Array:
        return right * numerics.divide(1.0, linear(jnp.ones_like(right)))

    low, high = lax.stop_gradient((low, high))
    best = lax.custom_root(slope, start, solve, solve_diagonal)
    return jnp.where((best > low) & (best < high), best, lax.stop_gradient(best))
