"""Generalised EM."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.optimize.ascent import STEPS, ascend, maximise
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar
from emjax.methods.common.needs import require_q
from emjax.methods.common.optimizer import Audit, Walk, read_optimizer


class GEM(Method):
    """Generalised EM: each M-step raises Q by gradient steps, in place of the model's own.

    Steps are in unconstrained coordinates, and one is taken only if it raises Q. So the objective
    never falls, whatever the learning rate.

    Args:
        optimizer: any optax optimiser, which sees minus Q per observation and starts afresh in
            each M-step. By default a quasi-Newton climb that has no learning rate.
        steps: the most points that an M-step tries; 30 by default.
    """

    def __init__(self, optimizer: Any = None, steps: int | None = None) -> None:
        self.optimizer = read_optimizer(optimizer)
        self.steps = None if steps is None else whole_number("steps", steps)

    def validate(self, problem: Problem) -> None:
        require_q(self, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> PyTree:
        return params, jnp.ones(()), Audit.begin()

    def step(self, problem: Problem, state: PyTree) -> tuple[PyTree, Report]:
        params, trust, audit = state
        stats, log_likelihood = problem.e_step(params)
        objective = log_likelihood + problem.log_prior(params)

        def q(new: Params) -> Scalar:
            return problem.q(new, stats)

        if self.optimizer is None:
            constraints, steps = problem.model.constraints, self.steps or STEPS
            new = ascend(q, params, constraints, problem.fixed, steps=steps)
            return (new, trust, audit), Report(params, log_likelihood, objective)
        new, gain, trust = self._optimize(problem, q, params, trust)
        audit, may_stop = audit.review(
            gain,
            problem.rounding(params, objective),
            lambda: maximise(q, problem.reparameterise(params))[1].headroom,
        )
        return (new, trust, audit), Report(params, log_likelihood, objective, may_stop=may_stop)

    def _optimize(
        self, problem: Problem, q: Callable[[Params], Scalar], params: Params, trust: Scalar
    ) -> tuple[Params, Scalar, Scalar]:
        """The optimiser's M-step, its gain in Q, and how far its updates are now trusted."""
        chart, optimizer = problem.reparameterise(params), self.optimizer

        def height(vector: Array) -> Scalar:
            return q(chart.params(vector))

        def attempt(carry: tuple[Walk, Array], turn: None) -> tuple[tuple[Walk, Array], Scalar]:
            walk, trial = carry
            walk, _ = walk.judge(optimizer, trial, *jax.value_and_grad(height)(trial))
            return walk.propose(optimizer, height, problem.n_observations()), walk.value

        walk = Walk.begin(optimizer, chart.size, trust)
        turns = 1 + (self.steps or STEPS)
        (walk, _), values = lax.scan(attempt, (walk, walk.vector), length=turns)
        new = numerics.select(walk.vector.any(), chart.params(walk.vector), params)
        return new, values[-1] - values[0], walk.trust
