"""Maximises by BFGS, with no learning rate and no dependence on the parameters' units.

The caller runs the loop: it evaluates the objective and its gradient at ``state.trial``, and passes
them to `tell`, until ``state.done``. A compiled program therefore holds one copy of the objective.

The first few evaluations are probes, which estimate each coordinate's curvature from differences of
the gradient. A probe moves about one standard error, so it also measures the curvature of an
objective with kinks. The remaining evaluations are BFGS steps, scaled by that curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.types import Array, Scalar

# The weight of each probe in the estimate of curvature. The first two only find its magnitude, and
# the later ones average over directions.
_PROBE_WEIGHTS = (1.0, 1.0, 1 / 2, 1 / 3)
# The longest moves in a coordinate without units. Those are logarithms, so long moves overflow.
_LONGEST_PROBE = 0.3
_LONGEST_STEP = 3.0
# After this many failed steps whose gain was below rounding, no further progress can be measured.
_MOST_TINY_FAILURES = 3
# A probe that hits NaN or infinity counts as having found this many times the expected curvature,
# so that the next probe is much shorter.
_NON_FINITE_CURVATURE = 1e3
# One probe changes the estimated curvature by a factor within these bounds, which keeps the scale
# finite and positive where the objective is flat or jumps.
_CURVATURE_FACTORS = (1e-6, 1e8)
# A rejected step that ends on a slope this many times steeper than it began has overshot so far
# that it says nothing about the curvature near the best point, so it does not update the Hessian.
_OVERSHOOT_SLOPE = 100
# The exception is a step of fewer than this many scales, which has crossed a nearby kink.
_SHORT_STEP = 3
# An update divides by the fall in slope over the step, which must exceed this part of the slope.
_LEAST_FALL_IN_SLOPE = 1e-3
# Factors for the step length. A rejected step that updated the Hessian shrinks it only a little,
# because the update already shortens the next step.
_GROW = 4
_SHRINK_WITH_UPDATE = 0.7
_SHRINK_WITHOUT_UPDATE = 0.1


class BFGSState(NamedTuple):
    """The state of a maximisation, in the coordinates of a `Reparameterisation`.

    Attributes:
        trial: the point to evaluate next.
        done: whether the maximisation has ended.
        n_evaluations: how many points have been evaluated.
        iteration: 0 at the start, and one more after each probe and each step.
        start: the objective at the start.
        vector: the best point so far.
        value: the objective at ``vector``.
        gradient: the gradient at ``vector``.
        gain: how much higher ``value`` is than the start. It is zero if no step was accepted.
        scale: for each coordinate, the move over which curvature changes the objective by a nat.
        moves: the BFGS updates, one in each row. In units of ``scale``, minus the inverse Hessian
            is I + Σᵢ (mᵢ xᵢᵀ + xᵢ mᵢᵀ), where mᵢ is a row of ``moves`` and xᵢ one of ``mixes``.
        mixes: the other half of each update.
        length: the factor by which the next step is multiplied.
        n_tiny_failures: how many steps were rejected whose predicted gain was below rounding.
        hit_non_finite: whether the last rejected point gave NaN or infinity.
        saw_nan: whether the objective was NaN at any point that was evaluated.
    """

    trial: Array
    done: Array
    n_evaluations: Array
    iteration: Array
    start: Scalar
    vector: Array
    value: Scalar
    gradient: Array
    gain: Scalar
    scale: Array
    moves: Array
    mixes: Array
    length: Scalar
    n_tiny_failures: Array
    hit_non_finite: Array
    saw_nan: Array

    @property
    def blocked(self) -> Array:
        """Whether NaN or infinity prevented any progress from a start that is not stationary."""
        return self.hit_non_finite & ~(self.gain > _rounding(self.value))

    @property
    def remaining_gain(self) -> Scalar:
        """How much gain is known to remain at the start: ``gain``, or infinity if blocked."""
        return jnp.where(self.blocked, jnp.inf, self.gain)


def begin(coordinates: Reparameterisation, steps: int) -> BFGSState:
    """Start at the origin of ``coordinates``, allowing at most ``steps`` steps after the probes."""
    zero = jnp.zeros(())
    zeros = jnp.zeros(coordinates.size)
    no_updates = jnp.zeros((steps, coordinates.size))
    return BFGSState(
        trial=zeros,
        done=jnp.array(False),
        n_evaluations=jnp.int32(0),
        iteration=jnp.int32(0),
        start=zero,
        vector=zeros,
        value=zero,
        gradient=zeros,
        gain=zero,
        scale=zeros,
        moves=no_updates,
        mixes=no_updates,
        length=zero + 1,
        n_tiny_failures=jnp.int32(0),
        hit_non_finite=jnp.array(False),
        saw_nan=jnp.array(False),
    )


def tell(
    coordinates: Reparameterisation, state: BFGSState, value: Scalar, gradient: Array
) -> BFGSState:
    """Update the state with the objective's ``value`` in nats and ``gradient`` at its trial."""
    eps = numerics.epsilon()
    magnitudes = coordinates.magnitudes
    n_probes = len(_PROBE_WEIGHTS)

    # Learn from the point: it was the start, a probe or a step.
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    first = state.iteration == 0
    after_probe = numerics.select(
        first,
        _initial_scale(state, value, gradient, magnitudes),
        _update_scale(state, gradient, finite),
    )
    after_step = _accept_or_reject(state, value, gradient, finite, state.iteration - n_probes - 1)
    state = numerics.select(state.iteration <= n_probes, after_probe, after_step)

    # Choose the next point. A probe moves every coordinate by its scale, with arbitrary signs.
    signs = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (n_probes, coordinates.size)))
    longest = jnp.where(coordinates.unitless, _LONGEST_PROBE, jnp.inf)
    probe_size = jnp.clip(state.scale, 16 * eps * magnitudes, longest)
    step, predicted_gain = _propose(state, coordinates.unitless)
    move = jnp.where(
        state.iteration < n_probes, probe_size * signs[state.iteration % n_probes], step
    )

    # Stop when the predicted gain is negligible beside the gain so far, or beside rounding.
    least_gain = eps**0.75 * jnp.minimum(state.gain, 1) + 16 * eps**2 * jnp.abs(state.value)
    converged = (state.iteration >= n_probes) & ~(predicted_gain > least_gain)
    out_of_steps = state.iteration >= n_probes + len(state.moves)
    done = converged | out_of_steps | (state.n_tiny_failures >= _MOST_TINY_FAILURES)

    # The start may be a cusp with no gradient, as when a location was drawn from the data. If so,
    # try once more from a few ulp away.
    failed = first & ~finite
    nudged = 4 * eps * jnp.where(magnitudes > 0, magnitudes, eps)
    return state._replace(
        trial=jnp.where(failed, nudged, state.vector + move),
        done=jnp.where(failed, state.n_evaluations > 0, done),
        n_evaluations=state.n_evaluations + 1,
        iteration=jnp.where(failed, 0, state.iteration + 1),
        start=jnp.where(state.n_evaluations == 0, value, state.start),
        hit_non_finite=jnp.where(first, failed & (value != -jnp.inf), state.hit_non_finite),
        saw_nan=state.saw_nan | jnp.isnan(value),
    )


def rise(before: Scalar, after: Scalar, slopes: Scalar) -> Scalar:
    """Measure the gain of a step from the objective ``before`` and ``after`` it.

    If rounding hides their difference, use the trapezoid rule instead. ``slopes`` is the sum of
    the directional derivatives along the step at its two ends.
    """
    return jnp.where(jnp.abs(after - before) <= _rounding(before), slopes / 2, after - before)


def _rounding(value: Scalar) -> Scalar:
    """Estimate the rounding error of an objective of this size."""
    return 4 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + 1)


def _probe_nats(value: Scalar) -> Scalar:
    """Return the change that a probe aims for: one nat, or more if rounding would hide that."""
    return 1 + 256 * _rounding(value)


def _initial_scale(
    state: BFGSState, value: Scalar, gradient: Array, magnitudes: Array
) -> BFGSState:
    """Record the start, and guess each coordinate's scale, which the probes then correct.

    The guess is the move that gains a nat to first order, or 1% of the parameter if that is less.
    Both have the parameter's own units.
    """
    relative = jnp.where(magnitudes > 0, magnitudes / 100, jnp.inf)
    guess = jnp.minimum(_probe_nats(value) / jnp.abs(gradient), relative)
    scale = jnp.where(jnp.isfinite(guess), guess, numerics.epsilon())
    return state._replace(vector=state.trial, value=value, gradient=gradient, scale=scale)


def _update_scale(state: BFGSState, gradient: Array, finite: Array) -> BFGSState:
    """Rescale each coordinate by how much its gradient changed over the probe."""
    weight = jnp.asarray(_PROBE_WEIGHTS)[(state.iteration - 1) % len(_PROBE_WEIGHTS)]
    stretch = numerics.divide(state.scale, jnp.abs(state.trial - state.vector))
    change = jnp.abs(gradient - state.gradient)
    # The measured curvature, as a multiple of the curvature that the present scale implies.
    curvature = change * state.scale * stretch / _probe_nats(state.value)
    curvature = jnp.where((gradient == 0) & (state.gradient == 0), 1, curvature)
    curvature = jnp.where(finite, curvature, _NON_FINITE_CURVATURE)
    factor = jnp.clip(1 - weight + weight * curvature, *_CURVATURE_FACTORS)
    return state._replace(scale=state.scale * lax.rsqrt(factor))


def _precondition(state: BFGSState, vector: Array) -> Array:
    """Multiply ``vector`` by minus the inverse Hessian, in units of the scale."""
    along_moves = (state.moves * vector).sum(axis=1, keepdims=True)
    along_mixes = (state.mixes * vector).sum(axis=1, keepdims=True)
    return vector + (state.moves * along_mixes + state.mixes * along_moves).sum(axis=0)


def _propose(state: BFGSState, unitless: np.ndarray) -> tuple[Array, Scalar]:
    """Return the next step, and the gain in nats that the gradient predicts for it."""
    probe_nats = _probe_nats(state.value)
    gradient = state.gradient * state.scale / probe_nats
    direction = _precondition(state, gradient)
    direction = jnp.where((direction * gradient).sum() > 0, direction, gradient)
    step = state.length * state.scale * direction
    step /= jnp.maximum(jnp.abs(jnp.where(unitless, step, 0)).max() / _LONGEST_STEP, 1)
    return step, (step * state.gradient).sum()


def _accept_or_reject(
    state: BFGSState, value: Scalar, gradient: Array, finite: Array, row: Array
) -> BFGSState:
    """Accept the trial point if it is higher, and store its BFGS update in ``row`` either way."""
    step = state.trial - state.vector
    # The slopes along the step at its two ends.
    before = (step * state.gradient).sum()
    after = (step * gradient).sum()
    gain = rise(state.value, value, before + after)
    accepted = finite & (gain > 0)

    # The BFGS update of the inverse Hessian, in units of the scale.
    move = step / state.scale
    change = (state.gradient - gradient) * state.scale / _probe_nats(state.value)
    curvature = (move * change).sum()
    preconditioned = _precondition(state, change) / curvature
    mix = (1 + (change * preconditioned).sum()) / (2 * curvature) * move - preconditioned
    near = accepted | (after > -_OVERSHOOT_SLOPE * before) | (jnp.abs(move).max() < _SHORT_STEP)
    is_concave = before - after > _LEAST_FALL_IN_SLOPE * before
    has_curvature = finite & near & is_concave & jnp.isfinite(mix).all()
    written = (jnp.arange(len(state.moves)) == row)[:, None] & has_curvature

    longer = jnp.where(has_curvature, jnp.minimum(_GROW * state.length, 1), _GROW * state.length)
    shorter = state.length * jnp.where(has_curvature, _SHRINK_WITH_UPDATE, _SHRINK_WITHOUT_UPDATE)
    return state._replace(
        vector=jnp.where(accepted, state.trial, state.vector),
        value=jnp.where(accepted, value, state.value),
        gradient=jnp.where(accepted, gradient, state.gradient),
        moves=jnp.where(written, move, state.moves),
        mixes=jnp.where(written, mix, state.mixes),
        length=jnp.where(accepted, longer, shorter),
        gain=state.gain + jnp.where(accepted, gain, 0),
        n_tiny_failures=state.n_tiny_failures + (~accepted & (before < _rounding(state.value))),
        hit_non_finite=jnp.where(accepted, state.hit_non_finite, ~finite),
    )
