"""Gradient ascent on the objective itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core.method import Method, Report
from emjax.core.optimize.ascent import maximise
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar
from emjax.methods.common.optimizer import Optimizer, OptimizerState, StallCheck, read_optimizer

# This many rejections in a row count as one iteration, so that max_iter always ends a fit.
_REJECTIONS_PER_ITERATION = 8
# A run of BFGS that saw NaN and gained fewer nats than this is taken to be blocked by the NaN.
_BLOCKED_GAIN = 1


class GradientState(NamedTuple):
    """The state of `Gradient` with an optax optimiser. With BFGS, the state is the parameters.

    Attributes:
        origin: the start, which is the centre of the coordinates.
        ascent: the optimiser, with its best point so far.
        trial: the coordinates of the point to evaluate next.
        n_rejected: how many trials in a row have been rejected.
        stall_check: tells whether small gains mean convergence.
    """

    origin: Params
    ascent: OptimizerState
    trial: Array
    n_rejected: Array
    stall_check: StallCheck


class Gradient(Method):
    """Maximises the objective directly, with no Q and no M-step: a baseline to compare EM with.

    Steps are in unconstrained coordinates, and one is taken only if it raises the objective.

    Args:
        optimizer: any optax optimiser. It minimises minus the objective per observation, and an
            iteration is one update. The default is BFGS, which has no learning rate. An iteration
            is then up to 30 steps, so compare methods by ``n_evaluations``.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.Gradient()
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130
    """

    needs_rows = True
    _has_costly_steps = True
    _only_differentiates = True

    def __init__(self, optimizer: Optimizer | None = None) -> None:
        self.optimizer = read_optimizer(optimizer)

    def init(self, problem: Problem, params: Params, key: Key) -> PyTree:
        if self.optimizer is None:
            return params
        ascent = OptimizerState.init(self.optimizer, problem.reparameterise(params).size)
        return GradientState(params, ascent, ascent.vector, jnp.int32(0), StallCheck.init())

    def step(self, problem: Problem, state: PyTree) -> tuple[PyTree, Report]:
        if self.optimizer is None:
            return _bfgs_step(problem, state)
        return _optax_step(self.optimizer, problem, state)


def _bfgs_step(problem: Problem, params: Params) -> tuple[Params, Report]:
    new, found = maximise(problem.objective, problem.reparameterise(params))
    log_likelihood = found.start - problem.log_prior(params)
    report = Report(params, log_likelihood, found.start, n_evaluations=found.n_evaluations)
    return new, _fail_if_blocked(problem, report, found.saw_nan & (found.gain < _BLOCKED_GAIN))


def _optax_step(
    optimizer: Optimizer, problem: Problem, state: GradientState
) -> tuple[GradientState, Report]:
    import optax  # Imported late: closed-form fits should not pay for it at start-up.

    coordinates = problem.reparameterise(state.origin)

    def objective_at(vector: Array) -> Scalar:
        return problem.objective(coordinates.params(vector))

    value, gradient = jax.value_and_grad(objective_at)(state.trial)
    ascent, moved = state.ascent.accept_or_reject(optimizer, state.trial, value, gradient)
    params = coordinates.params(ascent.vector)
    n_rejected = jnp.where(moved, 0, state.n_rejected + 1)

    def measure_remaining_gain() -> Scalar:
        _, found = maximise(problem.objective, problem.reparameterise(params))
        return jnp.where(found.saw_nan & problem.on_shortcut, jnp.nan, found.remaining_gain)

    gain = ascent.value - state.ascent.value
    rounding = problem.rounding(params, ascent.value)
    stall_check, may_stop = state.stall_check.update(gain, rounding, measure_remaining_gain)

    ascent, trial = ascent.propose(optimizer, objective_at, problem.n_observations())
    # An optimiser with a line search of its own evaluates the objective while it proposes.
    searches = optax.tree_utils.tree_get_all_with_path(ascent.inner, "num_linesearch_steps")
    report = Report(
        params,
        log_likelihood=ascent.value - problem.log_prior(params),
        objective=ascent.value,
        accepted=n_rejected % _REJECTIONS_PER_ITERATION == 0,
        n_evaluations=1 + sum(count for _, count in searches),
        may_stop=may_stop,
    )
    blocked = jnp.isnan(value) | jnp.isnan(stall_check.remaining_gain)
    new_state = GradientState(state.origin, ascent, trial, n_rejected, stall_check)
    return new_state, _fail_if_blocked(problem, report, blocked)


def _fail_if_blocked(problem: Problem, report: Report, blocked: Array) -> Report:
    """On the fast path, report a NaN objective if NaN has ``blocked`` the ascent.

    The fast path gives NaN where it cannot be trusted. EM steps into that region and reports the
    NaN, so the engine moves the restart to the stable path. A gradient ascent backs away from the
    region instead, and would seem to have converged at its edge.
    """
    if not problem.on_shortcut:
        return report
    objective = jnp.where(blocked, jnp.nan, report.objective)
    return report._replace(objective=objective, accepted=blocked | report.accepted)
