"""Gradient ascent straight on the likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core.method import Method, Report
from emjax.core.optimize.ascent import maximise
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar
from emjax.methods.common.optimizer import Audit, Walk, read_optimizer

# Refusals count as an iteration after this many, so that the iteration limit always ends a fit.
_PATIENCE = 8


class _State(NamedTuple):
    """An optimiser's walk in coordinates around ``origin``, about to evaluate ``trial``."""

    origin: Params
    walk: Walk
    trial: Array
    refusals: Array
    audit: Audit


class Gradient(Method):
    """Maximises the objective directly, with no Q and no M-step: the baseline for EM.

    Steps are in unconstrained coordinates, and one is taken only if it raises the objective.

    Args:
        optimizer: any optax optimiser, which sees minus the objective per observation; an
            iteration is one update. By default a quasi-Newton climb that has no learning rate; an
            iteration is then up to 30 steps, so compare methods by ``n_evaluations``.
    """

    needs_rows = True

    def __init__(self, optimizer: Any = None) -> None:
        self.optimizer = read_optimizer(optimizer)

    def init(self, problem: Problem, params: Params, key: Key) -> PyTree:
        if self.optimizer is None:
            return params
        walk = Walk.begin(self.optimizer, problem.reparameterise(params).size)
        return _State(params, walk, walk.vector, jnp.int32(0), Audit.begin())

    def step(self, problem: Problem, state: PyTree) -> tuple[PyTree, Report]:
        if self.optimizer is not None:
            return self._update(problem, state)
        new, found = maximise(problem.objective, problem.reparameterise(state))
        report = _report(problem, state, found.start, n_evaluations=found.n_evaluations)
        return new, _leaving_shortcut(problem, report, found.grazed & (found.gain < 1))

    def _update(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        import optax  # Imported late: closed-form fits should not pay for it at start-up.

        chart, optimizer = problem.reparameterise(state.origin), self.optimizer

        def height(vector: Array) -> Scalar:
            return problem.objective(chart.params(vector))

        value, gradient = jax.value_and_grad(height)(state.trial)
        walk, taken = state.walk.judge(optimizer, state.trial, value, gradient)
        params, refusals = chart.params(walk.vector), jnp.where(taken, 0, state.refusals + 1)
        accepted = refusals % _PATIENCE == 0

        def headroom() -> Scalar:
            found = maximise(problem.objective, problem.reparameterise(params))[1]
            return jnp.where(found.grazed & problem.on_shortcut, jnp.nan, found.headroom)

        gain, rounding = walk.value - state.walk.value, problem.rounding(params, walk.value)
        audit, may_stop = state.audit.review(gain, rounding, headroom)
        walk, trial = walk.propose(optimizer, height, problem.n_observations())
        searches = optax.tree_utils.tree_get_all_with_path(walk.state, "num_linesearch_steps")
        spent = 1 + sum(count for _, count in searches)
        report = _report(
            problem, params, walk.value, accepted=accepted, n_evaluations=spent, may_stop=may_stop
        )
        new = _State(state.origin, walk, trial, refusals, audit)
        return new, _leaving_shortcut(problem, report, jnp.isnan(value) | jnp.isnan(audit.left))


def _report(problem: Problem, params: Params, objective: Scalar, **fields: Any) -> Report:
    return Report(params, objective - problem.log_prior(params), objective, **fields)


def _leaving_shortcut(problem: Problem, report: Report, fenced: Array) -> Report:
    """``report``, made to fail if the ascent is ``fenced`` in by the NaN of a shortcut.

    An EM step crosses that fence and fails by itself. An ascent backs away from it, and would seem
    to have converged there.
    """
    if not problem.on_shortcut:
        return report
    objective = jnp.where(fenced, jnp.nan, report.objective)
    return report._replace(objective=objective, accepted=fenced | report.accepted)
