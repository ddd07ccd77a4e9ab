"""A quasi-Newton climb that has no learning rate and does not depend on units.

It asks for the value and gradient at one point a turn, so a program holds one copy of them. The
first turns probe each coordinate's curvature, by differences over about one standard error, which
also see the bend of a kinked objective. The rest are BFGS steps in units of that curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.types import Array, Scalar

# The weight of each probe in the estimate of curvature. The first two only find its magnitude.
_PROBE_WEIGHTS = (1.0, 1.0, 1 / 2, 1 / 3)
# Coordinates without units are logarithms, so long moves in them overflow.
_LONGEST_PROBE = 0.3
_LONGEST_STEP = 3.0


class BFGSState(NamedTuple):
    """A climb in the coordinates of a chart, which asks for the objective at ``trial``.

    Attributes:
        trial: the point to evaluate next.
        done: whether the climb has ended.
        n_evaluations: how many points it has been told of.
        turn: 0 at the start, then one for each probe and each step.
        start: the value at zero.
        vector: the best point.
        value: there.
        gradient: there.
        gain: how much higher that is than the start; zero if no step was taken.
        scale: the move in each coordinate that bends the objective by about a nat.
        moves: in units of ``scale``, minus the inverse Hessian is I + Σᵢ (mᵢ xᵢᵀ + xᵢ mᵢᵀ), with
            the rows m of this and x of ``mixes``.
        mixes: see ``moves``.
        length: multiplies the next step.
        misses: how many steps failed that were too small to measure.
        walled: whether the last failure was NaN or infinity.
        grazed: whether any value was NaN.
    """

    trial: Array
    done: Array
    n_evaluations: Array
    turn: Array
    start: Scalar
    vector: Array
    value: Scalar
    gradient: Array
    gain: Scalar
    scale: Array
    moves: Array
    mixes: Array
    length: Scalar
    misses: Array
    walled: Array
    grazed: Array

    @property
    def blocked(self) -> Array:
        """Whether NaN or infinity kept the climb from leaving a point that is not stationary."""
        return self.walled & ~(self.gain > _rounding(self.value))

    @property
    def headroom(self) -> Scalar:
        """How far below a stationary point the start is known to be."""
        return jnp.where(self.blocked, jnp.inf, self.gain)


def begin(chart: Reparameterisation, steps: int) -> BFGSState:
    """A climb from the origin of ``chart`` that tries at most ``steps`` points after the probes."""
    zero, zeros, pairs = jnp.zeros(()), jnp.zeros(chart.size), jnp.zeros((steps, chart.size))
    no, none = jnp.array(False), jnp.int32(0)
    return BFGSState(
        zeros, no, none, none, zero, zeros, zero, zeros, zero, zeros, pairs, pairs, zero + 1, none,
        no, no,
    )  # fmt: skip


def tell(chart: Reparameterisation, state: BFGSState, value: Scalar, gradient: Array) -> BFGSState:
    """The climb once it knows the ``value`` in nats and the ``gradient`` at its trial point."""
    eps, magnitudes, probes = numerics.epsilon(), chart.magnitudes, len(_PROBE_WEIGHTS)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    first = state.turn == 0
    probed = numerics.select(
        first, _guess(state, value, gradient, magnitudes), _probe(state, gradient, finite)
    )
    stepped = _judge(state, value, gradient, finite, state.turn - probes - 1)
    state = numerics.select(state.turn <= probes, probed, stepped)

    signs = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (probes, chart.size)))
    longest = jnp.where(chart.unitless, _LONGEST_PROBE, jnp.inf)
    reach = jnp.clip(state.scale, 16 * eps * magnitudes, longest)
    step, promise = _propose(state, chart.unitless)
    move = jnp.where(state.turn < probes, reach * signs[state.turn % probes], step)
    enough = eps**0.75 * jnp.minimum(state.gain, 1) + 16 * eps**2 * jnp.abs(state.value)
    spent = (state.turn >= probes + len(state.moves)) | (state.misses >= 3)
    done = spent | ((state.turn >= probes) & ~(promise > enough))

    # A start on a cusp, as a mean drawn from the data can be, has a gradient just beside it.
    failed, beside = first & ~finite, 4 * eps * jnp.where(magnitudes > 0, magnitudes, eps)
    return state._replace(
        trial=jnp.where(failed, beside, state.vector + move),
        done=jnp.where(failed, state.n_evaluations > 0, done),
        n_evaluations=state.n_evaluations + 1,
        turn=jnp.where(failed, 0, state.turn + 1),
        start=jnp.where(state.n_evaluations == 0, value, state.start),
        walled=jnp.where(first, failed & (value != -jnp.inf), state.walled),
        grazed=state.grazed | jnp.isnan(value),
    )


def rise(before: Scalar, after: Scalar, slopes: Scalar) -> Scalar:
    """The gain over a step, along which the slopes at its two ends add up to ``slopes``.

    Where rounding hides the difference of the values, the trapezoid rule still measures it.
    """
    return jnp.where(jnp.abs(after - before) <= _rounding(before), slopes / 2, after - before)


def _rounding(value: Scalar) -> Scalar:
    return 4 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + 1)


def _energy(value: Scalar) -> Scalar:
    """The nats by which a probe should bend the objective: one, or enough to beat rounding."""
    return 1 + 256 * _rounding(value)


def _guess(state: BFGSState, value: Scalar, gradient: Array, magnitudes: Array) -> BFGSState:
    """The lesser of two scales that have the parameter's own units. The probes correct it."""
    relative = jnp.where(magnitudes > 0, magnitudes / 100, jnp.inf)
    guess = jnp.minimum(_energy(value) / jnp.abs(gradient), relative)
    scale = jnp.where(jnp.isfinite(guess), guess, numerics.epsilon())
    return state._replace(vector=state.trial, value=value, gradient=gradient, scale=scale)


def _probe(state: BFGSState, gradient: Array, finite: Array) -> BFGSState:
    """Rescale each coordinate by how much its gradient changed over the probe."""
    weight = jnp.asarray(_PROBE_WEIGHTS)[(state.turn - 1) % len(_PROBE_WEIGHTS)]
    stretch = numerics.divide(state.scale, jnp.abs(state.trial - state.vector))
    bend = jnp.abs(gradient - state.gradient) * state.scale * stretch / _energy(state.value)
    bend = jnp.where((gradient == 0) & (state.gradient == 0), 1, bend)
    bend = jnp.clip(1 - weight + weight * jnp.where(finite, bend, 1e3), 1e-6, 1e8)
    return state._replace(scale=state.scale * lax.rsqrt(bend))


def _precondition(state: BFGSState, vector: Array) -> Array:
    """Minus the inverse Hessian times ``vector``, in units of the scale."""
    along_moves = (state.moves * vector).sum(axis=1, keepdims=True)
    along_mixes = (state.mixes * vector).sum(axis=1, keepdims=True)
    return vector + (state.moves * along_mixes + state.mixes * along_moves).sum(axis=0)


def _propose(state: BFGSState, unitless: np.ndarray) -> tuple[Array, Scalar]:
    """The next step, and the gain in nats that its slope promises."""
    energy = _energy(state.value)
    gradient = state.gradient * state.scale / energy
    direction = _precondition(state, gradient)
    direction = jnp.where((direction * gradient).sum() > 0, direction, gradient)
    step = state.length * state.scale * direction
    step /= jnp.maximum(jnp.abs(jnp.where(unitless, step, 0)).max() / _LONGEST_STEP, 1)
    return step, (step * state.gradient).sum()


def _judge(
    state: BFGSState, value: Scalar, gradient: Array, finite: Array, slot: Array
) -> BFGSState:
    """Take the trial point if it is higher, and learn its curvature either way."""
    step = state.trial - state.vector
    before, after = (step * state.gradient).sum(), (step * gradient).sum()
    gain = rise(state.value, value, before + after)
    taken = finite & (gain > 0)

    move = step / state.scale
    change = (state.gradient - gradient) * state.scale / _energy(state.value)
    bend = (move * change).sum()
    image = _precondition(state, change) / bend
    mix = (1 + (change * image).sum()) / (2 * bend) * move - image
    # A wild overshoot says nothing of the curvature here; a short step across a kink says much.
    near = taken | (after > -100 * before) | (jnp.abs(move).max() < 3)
    learnt = finite & near & (before - after > 1e-3 * before) & jnp.isfinite(mix).all()
    written = (jnp.arange(len(state.moves)) == slot)[:, None] & learnt

    # The new curvature shortens the next step by itself. Lacking it, the length does.
    longer = jnp.where(learnt, jnp.minimum(4 * state.length, 1), 4 * state.length)
    shorter = state.length * jnp.where(learnt, 0.7, 0.1)
    return state._replace(
        vector=jnp.where(taken, state.trial, state.vector),
        value=jnp.where(taken, value, state.value),
        gradient=jnp.where(taken, gradient, state.gradient),
        moves=jnp.where(written, move, state.moves),
        mixes=jnp.where(written, mix, state.mixes),
        length=jnp.where(taken, longer, shorter),
        gain=state.gain + jnp.where(taken, gain, 0),
        misses=state.misses + (~taken & (before < _rounding(state.value))),
        walled=jnp.where(taken, state.walled, ~finite),
    )
