"""The gradient M-step of a stream: the usual climb, with one pass for each point that it tries."""

from collections.abc import Callable
from typing import Any

import jax

from emjax.core import numerics
from emjax.core.optimize import ascent, bfgs
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, PyTree, Scalar
from emjax.engine.executors.parts import Part

# Each costs a pass, and the next E-step will move the target anyway.
_STEPS = 8


def ascend_together(
    requests: list[Any], total: Callable[[Callable[..., PyTree], list[Any]], list[PyTree]]
) -> list[Params]:
    """Raise Q for blocks of restarts, all in step.

    Args:
        requests: each block's ``problem``, and as ``arguments`` its parameters and statistics.
        total: adds a function of a part of the rows up over a pass, for each request.
    """
    problems = [request.problem for request in requests]
    origins = [request.arguments[0] for request in requests]
    climbs = list(map(_begin, problems, origins))
    while not all(climb.done.all() for climb in jax.device_get(climbs)):
        trials = [
            request._replace(arguments=(climb.trial, *request.arguments))
            for request, climb in zip(requests, climbs, strict=True)
        ]
        climbs = list(map(_tell, problems, origins, climbs, total(_slope, trials)))
    return list(map(_settle, problems, origins, climbs))


def _slope(part: Part, vector: Array, origin: Params, at: Any) -> tuple[Scalar, Array]:
    """A part's share of Q and of its gradient."""
    chart, (stats, _) = part.reparameterise(origin), part.e_step(at[0], **at[1])
    return jax.value_and_grad(lambda v: part.likelihood_q(chart.params(v), stats))(vector)


def _for_each_restart(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.jit(lambda problem, *rest: jax.vmap(lambda *own: function(problem, *own))(*rest))


@_for_each_restart
def _begin(problem: Problem, origin: Params) -> PyTree:
    return bfgs.begin(problem.reparameterise(origin), _STEPS)


@_for_each_restart
def _tell(problem: Problem, origin: Params, climb: Any, slope: tuple[Scalar, Array]) -> PyTree:
    chart = problem.reparameterise(origin)
    prior = jax.value_and_grad(lambda v: problem.log_prior(chart.params(v)))(climb.trial)
    told = bfgs.tell(chart, climb, slope[0] + prior[0], slope[1] + prior[1])
    return numerics.select(climb.done, climb, told)


@_for_each_restart
def _settle(problem: Problem, origin: Params, climb: Any) -> Params:
    return ascent.settle(problem.reparameterise(origin), climb)
