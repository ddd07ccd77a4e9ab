"""Deterministic annealing."""

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params
from emjax.methods.common.needs import require_temperature

# The share of the way back to the start that a tempered step is pulled. It must keep components
# apart without undoing the step.
_PULL = 0.05


class AnnealedState(NamedTuple):
    """The point to evaluate next, the start, and how many steps lie between them."""

    params: Params
    start: Params
    n_steps: Array


class Annealed(Method):
    """Deterministic annealing EM, which smooths away shallow optima in the early iterations.

    The E-step uses the tempered posterior, proportional to p(x, z | θ)^(1/T). The temperature T
    falls geometrically to 1, and plain EM takes over. Until then ``history`` holds the tempered
    objective, which falls as T does.

    A high temperature merges components, and exact copies would never separate again. So in place
    of a random perturbation, each tempered step is pulled a twentieth of the way back to the start.

    Args:
        temperature: the first T, 1 or more.
        steps: how many iterations T takes to reach 1.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.Annealed(2.0, steps=20)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Ueda and Nakano (1998). Deterministic annealing EM algorithm. Neural Networks.
    """

    monotone = False
    reports_likelihood = False

    def __init__(self, temperature: float = 2.0, steps: int = 50) -> None:
        if not isinstance(temperature, float | numbers.Real) or not 1 <= temperature < float("inf"):
            raise ValueError(f"temperature must be a number of 1 or more, not {temperature!r}.")
        self.temperature = float(temperature)
        self.steps = whole_number("steps", steps)

    def validate(self, problem: Problem) -> None:
        require_temperature(self, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> AnnealedState:
        return AnnealedState(params, params, jnp.int32(0))

    def step(self, problem: Problem, state: AnnealedState) -> tuple[AnnealedState, Report]:
        params, start, n_steps = state
        share_left = (
            jnp.maximum(self.steps - n_steps, 0).astype(numerics.float_dtype()) / self.steps
        )
        temperature = self.temperature**share_left
        stats, tempered_likelihood = problem.e_step(params, temperature=temperature)
        pull = _PULL * (temperature > 1).astype(share_left.dtype)
        new = problem.m_step(params, stats)
        new = jax.tree.map(lambda value, first: value + pull * (first - value), new, start)
        objective = tempered_likelihood + problem.log_prior(params)
        report = Report(params, tempered_likelihood, objective, may_stop=n_steps > self.steps)
        return AnnealedState(new, start, n_steps + 1), report
