"""The default method for models in which a variance's best value is often zero.

EM's step in a variance v is v² times the gradient, so v nears zero only as 1 / iterations, and the
coefficients whose residuals have that variance stop moving too. Extrapolating such steps does not
help. This method uses EM to get near a maximum, and then leaves EM's steps altogether.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.method import Report
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common import inverse_hessian
from emjax.methods.common.accelerator import Accelerator, Course, Proposal, Visit
from emjax.methods.common.inverse_hessian import InverseHessian
from emjax.methods.common.line_search import dot
from emjax.methods.common.needs import require_q
from emjax.methods.common.space import flatten, unflatten
from emjax.methods.common.square_roots import square_root_chart

# EM hands over once a step gains less than this many nats an observation, within these many steps.
_SLOW_GAIN = 0.01
_FEWEST_EM_STEPS, _MOST_EM_STEPS = 5, 100
# The weight of the earlier EM steps, against the latest, in the scale of each coordinate.
_DECAY = 0.7
# A step may change a square root by this share of its size, which stops short of zero.
_LONGEST_STEP = 0.9
# Gains of fewer nats than this do not count as progress.
_NEGLIGIBLE = 1e-5
# After this many steps without progress, EM takes over again and the scales are measured anew.
_MOST_IDLE_STEPS = 15
# BFGS starts out as slow as EM, so small gains mean nothing in this many first steps.
_FEWEST_BFGS_STEPS = 5
# Slopes that are only rounding promise a gain for ever, so they may delay the end of a fit in only
# this many runs of BFGS.
_TRUSTED_RUNS = 2
# One wild trial may make a shortcut give NaN. This many show that the maximum is beyond its reach.
_MOST_FAILURES = 4


class WarmUpState(NamedTuple):
    """A run of EM steps: how many, the last objective, and the recent sizes by coordinate."""

    n_steps: Array
    objective: Scalar
    step_sizes: Array
    gradient_sizes: Array


class BFGSState(NamedTuple):
    """A run of BFGS steps.

    Attributes:
        best: the coordinates of the best point.
        objective: there.
        gradient: there.
        inverse: the estimate of minus the inverse Hessian.
        length: multiplies the next step.
        milestone: the objective at the last progress.
        n_idle: the steps since then.
    """

    best: Array
    objective: Scalar
    gradient: Array
    inverse: InverseHessian
    length: Scalar
    milestone: Scalar
    n_idle: Array


class SquareRootBFGSState(NamedTuple):
    """Both phases of the method.

    Attributes:
        warming_up: whether the point proposed is an EM step.
        origin: the centre of the coordinates, which is the point of the last EM step.
        trial: the coordinates of the point proposed, if BFGS proposed it.
        n_runs: how often BFGS has taken over.
        n_trials: how many points it has proposed in all.
        n_failures: how many of them had no finite objective.
    """

    warming_up: Array
    origin: Params
    trial: Array
    warm_up: WarmUpState
    bfgs: BFGSState
    n_runs: Array
    n_trials: Array
    n_failures: Array


class SquareRootBFGS(Accelerator):
    """EM while it gains quickly, and then BFGS on the square roots of the variances.

    By Fisher's identity the gradient of the objective is that of Q, so a step costs one E-step.
    BFGS starts from a diagonal matrix: the size of EM's last steps over that of the gradient, in
    each coordinate. So it does not depend on the data's units.
    """

    patience = 6

    def validate(self, problem: Problem) -> None:
        require_q(self, problem)

    def blank(self, problem: Problem, params: Params) -> SquareRootBFGSState:
        zeros, none = jnp.zeros(square_root_chart(problem, params).size), jnp.int32(0)
        warm_up = WarmUpState(none, jnp.zeros(()), zeros, zeros)
        bfgs = _begin_bfgs(warm_up, zeros)
        return SquareRootBFGSState(jnp.array(True), params, zeros, warm_up, bfgs, none, none, none)

    def forget(self, memory: SquareRootBFGSState) -> SquareRootBFGSState:
        warm_up = jax.tree.map(jnp.zeros_like, memory.warm_up)
        return memory._replace(warming_up=jnp.array(True), warm_up=warm_up)

    def step(self, problem: Problem, course: Course) -> tuple[Course, Report]:
        course, report = super().step(problem, course)
        if not problem.on_shortcut:
            return course, report
        # BFGS backs away from a shortcut's NaN, and would seem to converge beside it. Reporting the
        # NaN moves the restart to the stable path.
        blocked = course.memory.n_failures >= _MOST_FAILURES
        objective = jnp.where(blocked, jnp.nan, report.objective)
        return course, report._replace(objective=objective, accepted=blocked | report.accepted)

    def propose(self, problem: Problem, memory: SquareRootBFGSState, visit: Visit) -> Proposal:
        warming_up = memory.warming_up
        origin = numerics.select(warming_up, visit.params, memory.origin)
        chart, here = square_root_chart(problem, origin), jnp.where(warming_up, 0, memory.trial)
        (gradient,) = jax.vjp(chart.params, here)[1](jax.grad(problem.q)(visit.params, visit.stats))

        em_step = chart.vector(unflatten(visit.image, origin))
        warm_up, slow = _record_em_step(problem, memory.warm_up, visit, em_step, gradient)
        bfgs, gain = _record_trial(memory.bfgs, visit, here, gradient)
        bfgs = numerics.select(warming_up, _begin_bfgs(warm_up, gradient), bfgs)
        # EM goes on from the point just visited, which must therefore be the best.
        idle = (bfgs.n_idle >= _MOST_IDLE_STEPS) & (visit.objective >= bfgs.objective - visit.noise)
        leaps = jnp.where(warming_up, slow, ~idle)
        trial = _next_trial(chart, bfgs)
        state = SquareRootBFGSState(
            warming_up=~leaps,
            origin=origin,
            trial=trial,
            warm_up=numerics.select(warming_up, warm_up, self.forget(memory).warm_up),
            bfgs=bfgs,
            n_runs=memory.n_runs + (warming_up & slow),
            n_trials=memory.n_trials + leaps,
            n_failures=memory.n_failures + (visit.objective == -jnp.inf),
        )

        # The stopping rule cannot see a gain that is lost in the rounding of the objective, nor
        # that steps are still growing, as they do when a variance leaves zero.
        rounding = problem.rounding(visit.params, visit.objective)
        hidden = (gain > 10 * _NEGLIGIBLE) & (gain < 2 * rounding)
        unfinished = ~warming_up & (hidden | (bfgs.length > 1)) & (state.n_runs <= _TRUSTED_RUNS)
        may_stop = (state.n_trials > _FEWEST_BFGS_STEPS) & ~unfinished
        return Proposal(state, flatten(chart.params(trial)), visit.image, leaps, may_stop=may_stop)


def _record_em_step(
    problem: Problem, state: WarmUpState, visit: Visit, step: Array, gradient: Array
) -> tuple[WarmUpState, Array]:
    """The warm-up after one more EM step, and whether it is time for BFGS."""
    n_steps = state.n_steps + 1
    slow = visit.objective - state.objective < _SLOW_GAIN * problem.n_observations()
    step_sizes = _DECAY * state.step_sizes + jnp.abs(step)
    gradient_sizes = _DECAY * state.gradient_sizes + jnp.abs(gradient)
    done = (n_steps >= _FEWEST_EM_STEPS) & (slow | (n_steps >= _MOST_EM_STEPS))
    return WarmUpState(n_steps, visit.objective, step_sizes, gradient_sizes), done


def _begin_bfgs(warm_up: WarmUpState, gradient: Array) -> BFGSState:
    scales = numerics.divide(warm_up.step_sizes, warm_up.gradient_sizes)
    inverse, objective = inverse_hessian.from_diagonal(scales), warm_up.objective
    best, length = jnp.zeros_like(gradient), jnp.ones_like(objective)
    return BFGSState(best, objective, gradient, inverse, length, objective, jnp.int32(0))


def _record_trial(
    state: BFGSState, visit: Visit, trial: Array, gradient: Array
) -> tuple[BFGSState, Scalar]:
    """Move to the trial if it is higher, and learn its curvature either way. Returns the gain."""
    move, rise = trial - state.best, visit.objective - state.objective
    first_slope, last_slope = dot(move, state.gradient), dot(move, gradient)
    # Where rounding hides the rise, the trapezoid rule on the slopes still measures it.
    gain = jnp.where(jnp.abs(rise) > visit.noise, rise, (first_slope + last_slope) / 2)
    finite = jnp.isfinite(visit.objective) & jnp.isfinite(gradient).all()
    higher = finite & (gain > 0)
    # The update needs a slope that fell. A wild overshoot says nothing of the curvature here.
    concave = last_slope < 0.999 * first_slope
    usable = finite & concave & (higher | (last_slope > -100 * first_slope))

    # An update corrects the next step's length by itself. Without one, the factor has to.
    longer = jnp.where(usable, jnp.minimum(4 * state.length, 1), 4 * state.length)
    shorter = jnp.minimum(state.length, 1) * jnp.where(usable, 0.5, 0.1)
    progress = higher & (visit.objective > state.milestone + visit.noise + _NEGLIGIBLE)
    state = BFGSState(
        best=jnp.where(higher, trial, state.best),
        objective=jnp.where(higher, visit.objective, state.objective),
        gradient=jnp.where(higher, gradient, state.gradient),
        inverse=inverse_hessian.update(state.inverse, move, state.gradient - gradient, usable),
        length=jnp.where(higher, longer, shorter),
        milestone=jnp.where(progress, visit.objective, state.milestone),
        n_idle=jnp.where(progress, 0, state.n_idle + 1),
    )
    return state, jnp.where(higher, gain, 0)


def _next_trial(chart: Reparameterisation, state: BFGSState) -> Array:
    step = state.length * state.inverse.times(state.gradient)
    reach = jnp.where(chart.unitless, jnp.abs(step) / jnp.maximum(jnp.abs(1 + state.best), 1), 0)
    return state.best + step / jnp.maximum(reach.max() / _LONGEST_STEP, 1)
