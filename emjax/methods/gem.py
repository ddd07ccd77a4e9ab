"""Generalised EM."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.optimize.ascent import STEPS, ascend, maximise
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, Scalar
from emjax.methods.common.needs import require_q
from emjax.methods.common.optimizer import Optimizer, OptimizerState, StallCheck, read_optimizer


class GEMState(NamedTuple):
    """The state of `GEM`. The last two fields serve only an optax optimiser.

    Attributes:
        params: the point to evaluate next.
        scale: the share of its updates that the optimiser was using when the last M-step ended.
        stall_check: tells whether small gains mean convergence.
    """

    params: Params
    scale: Scalar
    stall_check: StallCheck


class GEM(Method):
    """Generalised EM: each M-step raises Q by gradient steps, in place of the model's own M-step.

    Steps are in unconstrained coordinates, and one is taken only if it raises Q. So the objective
    never falls, whatever the learning rate.

    Args:
        optimizer: any optax optimiser. It minimises minus Q per observation, and starts afresh in
            each M-step. The default is BFGS, which has no learning rate.
        steps: the most points that an M-step tries; 30 by default.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.GEM(steps=5)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society, Series B.
    """

    def __init__(self, optimizer: Optimizer | None = None, steps: int | None = None) -> None:
        self.optimizer = read_optimizer(optimizer)
        self.steps = None if steps is None else whole_number("steps", steps)

    def validate(self, problem: Problem) -> None:
        require_q(self, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> GEMState:
        return GEMState(params, jnp.ones(()), StallCheck.init())

    def step(self, problem: Problem, state: GEMState) -> tuple[GEMState, Report]:
        params = state.params
        stats, log_likelihood = problem.e_step(params)
        objective = log_likelihood + problem.log_prior(params)
        report = Report(params, log_likelihood, objective)
        steps = self.steps or STEPS

        def q(new: Params) -> Scalar:
            return problem.q(new, stats)

        if self.optimizer is None:
            new = ascend(q, params, problem.model.constraints, problem.fixed, steps=steps)
            return state._replace(params=new), report

        def measure_remaining_gain() -> Scalar:
            _, found = maximise(q, problem.reparameterise(params))
            return found.remaining_gain

        new, gain, scale = _optax_m_step(self.optimizer, steps, problem, q, state)
        rounding = problem.rounding(params, objective)
        stall_check, may_stop = state.stall_check.update(gain, rounding, measure_remaining_gain)
        return GEMState(new, scale, stall_check), report._replace(may_stop=may_stop)


def _optax_m_step(
    optimizer: Optimizer,
    steps: int,
    problem: Problem,
    q: Callable[[Params], Scalar],
    state: GEMState,
) -> tuple[Params, Scalar, Scalar]:
    """Raise ``q``. Return the new parameters, the gain, and the final scale of the updates."""
    coordinates = problem.reparameterise(state.params)

    def q_at(vector: Array) -> Scalar:
        return q(coordinates.params(vector))

    def try_point(
        carry: tuple[OptimizerState, Array], _: None
    ) -> tuple[tuple[OptimizerState, Array], Scalar]:
        ascent, trial = carry
        value, gradient = jax.value_and_grad(q_at)(trial)
        ascent, _accepted = ascent.accept_or_reject(optimizer, trial, value, gradient)
        return ascent.propose(optimizer, q_at, problem.n_observations()), ascent.value

    # The first point tried is the start itself.
    ascent = OptimizerState.init(optimizer, coordinates.size, state.scale)
    (ascent, _), values = lax.scan(try_point, (ascent, ascent.vector), length=1 + steps)
    # If no step was taken, keep the parameters exactly: the coordinates would round them.
    new = numerics.select(ascent.vector.any(), coordinates.params(ascent.vector), state.params)
    return new, values[-1] - values[0], ascent.scale
