"""The default method for models in which a variance's best value is often zero.

EM's step in a variance v is v² times the gradient. So v nears zero only as 1 / iterations, and the
coefficients whose residuals have that variance stop moving too. Extrapolating such steps does not
help. This method uses EM as a warm-up to get near a maximum, and then switches to BFGS.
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
from emjax.methods.common.accelerator import Accelerator, AcceleratorState, Evaluation, Proposal
from emjax.methods.common.inverse_hessian import InverseHessian
from emjax.methods.common.needs import require_q
from emjax.methods.common.space import flatten, unflatten
from emjax.methods.common.square_roots import square_root_coordinates

# The warm-up ends once an EM step gains less than this many nats an observation. It takes at least
# enough steps to measure the scale of each coordinate, and not so many that EM starts to crawl.
_SLOW_GAIN = 0.01
_FEWEST_EM_STEPS = 5
_MOST_EM_STEPS = 100
# In those scales, each EM step has this weight relative to the step after it.
_DECAY = 0.7
# A step may change a square root by at most this share of its size. So a first step cannot land on
# zero, where the gradient vanishes.
_LONGEST_STEP = 0.9
# Gains of fewer nats than this do not count as progress.
_NEGLIGIBLE_GAIN = 1e-5
# A fit goes on while the slopes show gains of more nats than this, even if rounding hides them.
_WORTHWHILE_GAIN = 1e-4
# Slopes that are only rounding error would predict such gains for ever. So they may delay the end
# of a fit only during this many runs of BFGS.
_TRUSTED_RUNS = 2
# After this many steps without progress, EM takes over again and the scales are measured anew.
_MOST_IDLE_STEPS = 15
# BFGS starts out as slow as EM, so in this many first steps small gains do not show convergence.
_FEWEST_BFGS_STEPS = 5
# One wild trial can make a fast path give NaN. This many show that it cannot reach the maximum.
_MOST_FAILURES = 4
# A trial updates the inverse Hessian only if the slope along it fell below the first share of its
# starting value, which is the curvature condition. If the trial is lower and its slope has reversed
# beyond the second multiple, it went too far to say anything about the curvature here.
_CURVATURE_CONDITION = 0.999
_WILD_OVERSHOOT = 100
# The factors on the step length after a success, after a failure that updated the inverse Hessian,
# and after any other failure.
_GROWTH = 4
_MILD_SHRINKAGE = 0.5
_STRONG_SHRINKAGE = 0.1


class WarmUpState(NamedTuple):
    """A run of EM steps.

    Attributes:
        n_steps: how many steps the run has taken.
        objective: at the last point.
        step_sizes: for each coordinate, a decaying sum of the absolute EM steps.
        gradient_sizes: the same of the absolute gradients.
    """

    n_steps: Array
    objective: Scalar
    step_sizes: Array
    gradient_sizes: Array


class BFGSState(NamedTuple):
    """A run of BFGS steps.

    Attributes:
        best: the coordinates of the best point.
        objective: at the best point.
        gradient: at the best point.
        inverse: the estimate of minus the inverse Hessian.
        length: the factor on the next step.
        last_progress: the objective when it last rose by more than a negligible gain.
        n_idle: the number of steps since then.
    """

    best: Array
    objective: Scalar
    gradient: Array
    inverse: InverseHessian
    length: Scalar
    last_progress: Scalar
    n_idle: Array


class SquareRootBFGSState(NamedTuple):
    """The state of both phases of the method.

    Attributes:
        warming_up: whether the proposed point is an EM update.
        origin: the centre of the coordinates, which is the last point of the warm-up.
        trial: the coordinates of the proposed point, if BFGS proposed it.
        warm_up: the state of the EM phase.
        bfgs: the state of the BFGS phase.
        n_runs: how often BFGS has taken over from EM.
        n_trials: how many points BFGS has proposed in all.
        n_failures: how many of those points had no finite objective.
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
    """Runs EM while it gains quickly, and then BFGS on the square roots of the variances.

    By Fisher's identity the gradient of the objective is that of Q, so a step costs one E-step.
    The first inverse Hessian is diagonal: in each coordinate, the size of EM's last steps divided
    by the size of the gradient. So the method does not depend on the units of the data.
    """

    patience = 6
    keeps_constraints = True

    def validate(self, problem: Problem) -> None:
        require_q(self, problem)

    def init_memory(self, problem: Problem, params: Params) -> SquareRootBFGSState:
        size = square_root_coordinates(problem, params).size
        zeros, zero = jnp.zeros(size), jnp.int32(0)
        warm_up = WarmUpState(zero, jnp.zeros(()), zeros, zeros)
        bfgs = _begin_bfgs(warm_up, zeros)
        return SquareRootBFGSState(jnp.array(True), params, zeros, warm_up, bfgs, zero, zero, zero)

    def forget(self, memory: SquareRootBFGSState) -> SquareRootBFGSState:
        warm_up = jax.tree.map(jnp.zeros_like, memory.warm_up)
        return memory._replace(warming_up=jnp.array(True), warm_up=warm_up)

    def step(self, problem: Problem, state: AcceleratorState) -> tuple[AcceleratorState, Report]:
        state, report = super().step(problem, state)
        if not problem.on_shortcut:
            return state, report
        # BFGS backs away from points where the fast path gives NaN, and would seem to converge
        # beside them. Reporting the NaN makes the engine move the restart to the stable path.
        blocked = state.memory.n_failures >= _MOST_FAILURES
        objective = jnp.where(blocked, jnp.nan, report.objective)
        return state, report._replace(objective=objective, accepted=blocked | report.accepted)

    def propose(
        self, problem: Problem, memory: SquareRootBFGSState, evaluation: Evaluation
    ) -> Proposal:
        # During the warm-up the coordinates move along, so that each point is at their centre.
        warming_up = memory.warming_up
        origin = numerics.select(warming_up, evaluation.params, memory.origin)
        coordinates = square_root_coordinates(problem, origin)
        position = jnp.where(warming_up, 0, memory.trial)
        _, pull_back = jax.vjp(coordinates.params, position)
        (gradient,) = pull_back(jax.grad(problem.q)(evaluation.params, evaluation.stats))

        # Restarts in either phase share one program, so update both phases and then select.
        em_step = coordinates.vector(unflatten(evaluation.em_update, origin))
        warm_up, warmed_up = _record_em_step(problem, memory.warm_up, evaluation, em_step, gradient)
        bfgs, gain = _record_trial(memory.bfgs, evaluation, position, gradient)
        bfgs = numerics.select(warming_up, _begin_bfgs(warm_up, gradient), bfgs)
        # EM would go on from the point just evaluated, so BFGS hands back only at its best point.
        at_best = evaluation.objective >= bfgs.objective - evaluation.noise
        stalled = (bfgs.n_idle >= _MOST_IDLE_STEPS) & at_best
        uses_bfgs = jnp.where(warming_up, warmed_up, ~stalled)
        state = SquareRootBFGSState(
            warming_up=~uses_bfgs,
            origin=origin,
            trial=_next_trial(coordinates, bfgs),
            warm_up=numerics.select(warming_up, warm_up, self.forget(memory).warm_up),
            bfgs=bfgs,
            n_runs=memory.n_runs + (warming_up & warmed_up),
            n_trials=memory.n_trials + uses_bfgs,
            n_failures=memory.n_failures + (evaluation.objective == -jnp.inf),
        )

        # The stopping rule cannot see a gain that is lost in the rounding of the objective. Nor can
        # it see that the steps are still growing, as they do when a variance leaves zero.
        # The engine makes this same call, and the compiler merges the two.
        rounding = problem.rounding(evaluation.params, evaluation.objective)
        gain_is_hidden = (gain > _WORTHWHILE_GAIN) & (gain < 2 * rounding)
        is_growing = bfgs.length > 1
        unfinished = ~warming_up & (gain_is_hidden | is_growing) & (state.n_runs <= _TRUSTED_RUNS)
        may_stop = (state.n_trials > _FEWEST_BFGS_STEPS) & ~unfinished
        trial = flatten(coordinates.params(state.trial))
        return Proposal(state, trial, evaluation.em_update, uses_bfgs, may_stop=may_stop)


def _record_em_step(
    problem: Problem, state: WarmUpState, evaluation: Evaluation, step: Array, gradient: Array
) -> tuple[WarmUpState, Array]:
    """Return the state of the warm-up after one more EM step, and whether the warm-up is over."""
    n_steps = state.n_steps + 1
    is_slow = evaluation.objective - state.objective < _SLOW_GAIN * problem.n_observations()
    step_sizes = _DECAY * state.step_sizes + jnp.abs(step)
    gradient_sizes = _DECAY * state.gradient_sizes + jnp.abs(gradient)
    is_over = (n_steps >= _FEWEST_EM_STEPS) & (is_slow | (n_steps >= _MOST_EM_STEPS))
    return WarmUpState(n_steps, evaluation.objective, step_sizes, gradient_sizes), is_over


def _begin_bfgs(warm_up: WarmUpState, gradient: Array) -> BFGSState:
    """Start BFGS at the centre of the coordinates, with the scales that the warm-up measured."""
    scales = numerics.divide(warm_up.step_sizes, warm_up.gradient_sizes)
    return BFGSState(
        best=jnp.zeros_like(gradient),
        objective=warm_up.objective,
        gradient=gradient,
        inverse=inverse_hessian.from_diagonal(scales),
        length=jnp.ones_like(warm_up.objective),
        last_progress=warm_up.objective,
        n_idle=jnp.int32(0),
    )


def _record_trial(
    state: BFGSState, evaluation: Evaluation, trial: Array, gradient: Array
) -> tuple[BFGSState, Scalar]:
    """Move to the trial if it is higher, and learn the curvature from it in either case.

    Returns:
        The new state, and the gain in the objective, which is zero if the trial is not higher.
    """
    move = trial - state.best
    first_slope = (move * state.gradient).sum()
    last_slope = (move * gradient).sum()
    # Where rounding hides the rise, the trapezoid rule on the slopes still measures it.
    rise = evaluation.objective - state.objective
    gain = jnp.where(jnp.abs(rise) > evaluation.noise, rise, (first_slope + last_slope) / 2)
    finite = jnp.isfinite(evaluation.objective) & jnp.isfinite(gradient).all()
    higher = finite & (gain > 0)
    concave = last_slope < _CURVATURE_CONDITION * first_slope
    usable = finite & concave & (higher | (last_slope > -_WILD_OVERSHOOT * first_slope))

    # An update of the inverse Hessian corrects the next step's length by itself. So the factor
    # exceeds 1, or shrinks strongly, only after a trial that gave no update.
    longer = jnp.where(usable, jnp.minimum(_GROWTH * state.length, 1), _GROWTH * state.length)
    shorter = jnp.minimum(state.length, 1) * jnp.where(usable, _MILD_SHRINKAGE, _STRONG_SHRINKAGE)
    progress = evaluation.objective > state.last_progress + evaluation.noise + _NEGLIGIBLE_GAIN
    progress &= higher
    state = BFGSState(
        best=jnp.where(higher, trial, state.best),
        objective=jnp.where(higher, evaluation.objective, state.objective),
        gradient=jnp.where(higher, gradient, state.gradient),
        inverse=inverse_hessian.update(state.inverse, move, state.gradient - gradient, usable),
        length=jnp.where(higher, longer, shorter),
        last_progress=jnp.where(progress, evaluation.objective, state.last_progress),
        n_idle=jnp.where(progress, 0, state.n_idle + 1),
    )
    return state, jnp.where(higher, gain, 0)


def _next_trial(coordinates: Reparameterisation, state: BFGSState) -> Array:
    """Take the BFGS step from the best point, shortened if it changes a square root too much."""
    step = state.length * state.inverse.times(state.gradient)
    # A coordinate c without units multiplies a square root by 1 + c. A root that has shrunk is
    # still measured against its size at the origin, so that it can pass through zero.
    size = jnp.maximum(jnp.abs(1 + state.best), 1)
    largest_change = jnp.where(coordinates.unitless, jnp.abs(step) / size, 0).max()
    return state.best + step / jnp.maximum(largest_change / _LONGEST_STEP, 1)
