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

_PULL = 0.05


class Cooling(NamedTuple):
    """The point to evaluate, the start, and how many steps lie between them."""

    params: Params
    start: Params
    age: Array


class Annealed(Method):
    """Ueda and Nakano's deterministic annealing EM.

    The E-step uses the posterior ∝ p(x, z | θ)^(1/T), which smooths away shallow optima. T falls
    geometrically to 1, and plain EM takes over. Until then ``history`` holds the tempered
    objective, which falls as T does.

    Heat merges components, and exact copies would never part. So in place of a random
    perturbation, each hot step is pulled a twentieth of the way back to the start.

    Args:
        temperature: the first T, 1 or more.
        steps: how many iterations the cooling takes.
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

    def init(self, problem: Problem, params: Params, key: Key) -> Cooling:
        return Cooling(params, params, jnp.int32(0))

    def step(self, problem: Problem, state: Cooling) -> tuple[Cooling, Report]:
        params, start, age = state
        left = jnp.maximum(self.steps - age, 0).astype(numerics.float_dtype()) / self.steps
        temperature = self.temperature**left
        stats, tempered = problem.e_step(params, temperature=temperature)
        pull = _PULL * (temperature > 1).astype(left.dtype)
        new = problem.m_step(params, stats)
        new = jax.tree.map(lambda value, first: value + pull * (first - value), new, start)
        objective = tempered + problem.log_prior(params)
        report = Report(params, tempered, objective, may_stop=age > self.steps)
        return Cooling(new, start, age + 1), report
