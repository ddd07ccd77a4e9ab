"""The default method for models whose M-step is gradient ascent.

Such an M-step takes some tens of gradients of Q, each of which costs as much as a gradient of the
objective. Far from a maximum that is worth it: EM's first steps move every component to the data,
where an ascent of the objective would give up on those that start badly. Later it is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.method import Method, Report
from emjax.core.optimize import bfgs
from emjax.core.optimize.bfgs import BFGSState
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, Scalar
from emjax.methods.common.accelerator import NON_MONOTONE_SLACK
from emjax.methods.common.needs import require_q

# A fit begins with this many EM iterations, because a random start can gain little in the first.
_FEWEST_M_STEPS = 3
# A gain of more than this many nats an observation shows that the maximum is still far away. An
# M-step that gains so much is followed by another.
_LARGE_GAIN = 0.3
# An M-step ends once its next step would gain less than this share of what it has gained, and less
# than this share of a large gain.
_TOLERANCE = 0.2
# After a large gain the curvature has changed. A run on the objective then ends as an M-step does,
# or after this many evaluations, so that the curvature is measured again.
_MOST_STALE_EVALUATIONS = 25
# The fit may stop only while the gradient predicts a gain of fewer nats than this.
_SMALL_GAIN = 0.01
# The most steps in a run of BFGS, which stores two vectors for each. With many parameters the runs
# are shorter, to save memory.
_STEPS, _FEWER_STEPS, _MANY_PARAMETERS = 60, 30, 2000


class HybridEMState(NamedTuple):
    """A run of BFGS, on Q or on the objective.

    Attributes:
        origin: where the run began, which is the centre of its coordinates.
        in_m_step: whether the run maximises Q( · | origin), and not the objective.
        ascent: the state of BFGS.
        params: the last point that was accepted.
        objective: at ``params``.
        n_m_steps: how many M-steps have ended.
        is_new: whether ``origin`` has yet to be reported: it is the start, or an M-step's result.
        is_slow: whether the last run's whole gain was small.
    """

    origin: Params
    in_m_step: Array
    ascent: BFGSState
    params: Params
    objective: Scalar
    n_m_steps: Array
    is_new: Array
    is_slow: Array


class HybridEM(Method):
    """Runs EM with inexact M-steps while those gain much, and then BFGS on the objective.

    Both are runs of the same BFGS, and a step evaluates one point with one E-step and one gradient
    of Q. In an M-step, the E-step is at the run's origin. Otherwise it is at the point itself, and
    by Fisher's identity the gradient is then that of the objective. So restarts in either phase
    share one program, and none waits for another's M-step.

    An EM iteration follows every run on the objective. So where BFGS has stalled, EM either gets
    further, or confirms the maximum, or fails as it would alone: with NaN, or with a fall.
    """

    _has_costly_steps = True

    def validate(self, problem: Problem) -> None:
        require_q(self, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> HybridEMState:
        return HybridEMState(
            origin=params,
            in_m_step=jnp.array(True),
            ascent=_begin(problem.reparameterise(params)),
            params=params,
            objective=jnp.zeros(()),
            n_m_steps=jnp.int32(0),
            is_new=jnp.array(True),
            is_slow=jnp.array(False),
        )

    def step(self, problem: Problem, state: HybridEMState) -> tuple[HybridEMState, Report]:
        coordinates, before = problem.reparameterise(state.origin), state.ascent
        trial, pull_back = jax.vjp(coordinates.params, before.trial)
        # The coordinates would round the origin, and the stopping rule tests for the same point.
        trial = numerics.select(before.trial.any(), trial, state.origin)
        point = numerics.select(state.in_m_step, state.origin, trial)
        stats, log_likelihood = problem.e_step(point)
        objective = log_likelihood + problem.log_prior(point)
        q, gradient = jax.value_and_grad(problem.q)(trial, stats)
        (gradient,) = pull_back(gradient)

        value = objective if problem.model.monotone else _by_slopes(state, objective, gradient)
        value = jnp.where(state.in_m_step, q, value).astype(before.value.dtype)
        ascent = bfgs.tell(coordinates, before, value, gradient)

        is_first = before.n_evaluations == 0
        has_risen = (before.iteration > 0) & (ascent.vector != before.vector).any()
        # BFGS has a prediction to trust only after a success, and once its steps stop growing.
        predicted = jnp.where(has_risen & (ascent.length <= 1), _predicted_gain(ascent), jnp.inf)
        large_gain = _LARGE_GAIN * problem.n_observations()
        gained_much = ascent.gain > large_gain
        is_near = (predicted < _SMALL_GAIN) & ~gained_much
        report = Report(
            point,
            log_likelihood,
            objective,
            # A run after an M-step starts at a new point. An M-step starts at one already reported.
            accepted=jnp.where(is_first, state.is_new, has_risen & ~state.in_m_step),
            # As in EM, an M-step and the E-step at its origin count as one evaluation.
            n_evaluations=(is_first | ~state.in_m_step).astype(jnp.int32),
            may_stop=is_near | (state.is_slow & (ascent.gain < _SMALL_GAIN)),
        )

        state = state._replace(
            ascent=ascent,
            params=numerics.select(has_risen, trial, state.params),
            objective=jnp.where(is_first | has_risen, objective, state.objective),
        )
        has_slowed = predicted < _TOLERANCE * jnp.minimum(ascent.gain, large_gain)
        is_stale = gained_much & (has_slowed | (ascent.n_evaluations >= _MOST_STALE_EVALUATIONS))
        ends = ascent.done | jnp.where(state.in_m_step, has_slowed, is_stale)
        return numerics.select(ends, _next_run(coordinates, state, gained_much), state), report


def _begin(coordinates: Reparameterisation) -> BFGSState:
    return bfgs.begin(coordinates, _FEWER_STEPS if coordinates.size > _MANY_PARAMETERS else _STEPS)


def _next_run(
    coordinates: Reparameterisation, state: HybridEMState, gained_much: Array
) -> HybridEMState:
    """Begin the run that follows the one in ``state``, at its best point."""
    failed = state.in_m_step & state.ascent.blocked
    n_m_steps = state.n_m_steps + state.in_m_step
    return state._replace(
        # As in `ascend`, an M-step that NaN has blocked gives NaN, and does not seem to converge.
        origin=jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), state.params),
        in_m_step=~state.in_m_step | gained_much | (n_m_steps < _FEWEST_M_STEPS),
        ascent=_begin(coordinates),
        n_m_steps=n_m_steps,
        is_new=state.in_m_step,
        is_slow=state.ascent.gain < _SMALL_GAIN,
    )


def _predicted_gain(ascent: BFGSState) -> Scalar:
    """Return what the next step would gain, to first order, if no failure had shortened it."""
    return _slope(ascent, ascent.gradient) / ascent.length


def _slope(ascent: BFGSState, gradient: Array) -> Scalar:
    """Return the gain that ``gradient`` predicts for the move from the best point to the trial."""
    return ((ascent.trial - ascent.vector) * gradient).sum()


def _by_slopes(state: HybridEMState, objective: Scalar, gradient: Array) -> Scalar:
    """Return the value that BFGS is to see at its trial, for a model that is not monotone.

    EM's fixed point is where the gradient of Q vanishes, and in such a model that is not quite the
    objective's maximum. So the gain is measured by the trapezoid rule on that gradient, unless the
    objective shows that the step went wrong.
    """
    ascent = state.ascent
    change = objective - state.objective
    trapezoid = _slope(ascent, ascent.gradient + gradient) / 2
    gain = jnp.where(jnp.isfinite(change) & (change > -NON_MONOTONE_SLACK), trapezoid, change)
    return jnp.where(ascent.iteration == 0, objective, ascent.value + gain)
