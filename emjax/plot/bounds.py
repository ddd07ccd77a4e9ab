"""The lower bound that one EM step maximises."""

from typing import Any

import jax
import numpy as np

from emjax.core import parameters
from emjax.core.model import Model
from emjax.core.problem import Problem, make_problem_at
from emjax.core.types import Array, Params, Scalar
from emjax.plot import canvas
from emjax.plot.canvas import BEST, INK, LITERAL, Axes

# Positions on the line, in EM steps. They hold 0 and 1 exactly.
_LINE = np.arange(-32, 97) / 32
_START, _STEP = np.searchsorted(_LINE, [0, 1])


def lower_bound(
    model: Model, at: Params, data: Any, *, fixed: Any = None, ax: Axes | None = None
) -> Axes:
    """The log-likelihood, and the bound that touches it at ``at``, along the EM step from there.

    The horizontal axis is the parameter if there is only one, and otherwise the distance along the
    line, in steps. With a prior, both curves include its log density.

    Args:
        model: any model.
        at: the parameters that the step starts from. At an optimum the step has no length.
        data: as for `emjax.fit`.
        fixed: parameters that the step holds.
        ax: where to draw.
    """
    problem, at = make_problem_at(model, at, data, fixed)
    ax = canvas.axes(ax)
    at, after = jax.device_get((at, _step(problem, at)))

    def along(here: np.ndarray, there: np.ndarray) -> np.ndarray:
        return here + np.multiply.outer(_LINE.astype(here.dtype), there - here)

    points = jax.tree.map(along, at, after)
    objective, bound = np.where(_valid(problem, points), _heights(problem, at, points), np.nan)
    (name, values), *others = parameters.named(points).items()
    alone = not others and values.size == len(_LINE)
    x = values.ravel() if alone else _LINE

    height = "log-likelihood" if problem.log_prior(at) == 0 else "objective"
    ax.plot(x, objective, color=INK, label=height)
    ax.plot(x, bound, color=BEST, label="lower bound")
    ax.plot(x[_START], objective[_START], "o", color=INK, label="start")
    ax.plot(x[[_STEP, _STEP]], [bound[_STEP], objective[_STEP]], ":", color=BEST)
    ax.plot(x[_STEP], bound[_STEP], "o", color=BEST, label="after one step")
    # Towards a boundary both curves plunge, which would flatten the part that matters.
    if (gain := np.nanmax(objective) - objective[_START]) > 0:
        ax.set_ylim(objective[_START] - gain, objective[_START] + 1.2 * gain)
    ax.set_xlabel(name if alone else "distance along the EM step", **LITERAL)
    ax.set_ylabel("nats")
    ax.legend()
    return ax


def _valid(problem: Problem, points: Params) -> np.ndarray:
    """Which of a batch of parameters meet the model's constraints."""
    valid = np.ones(len(_LINE), bool)
    for name, values in parameters.named(points).items():
        constraint = parameters.constraint_of(problem.model.constraints, name)
        valid &= [not constraint.violation(np.asarray(value)) for value in values]
    return valid


@jax.jit
def _step(problem: Problem, at: Params) -> Params:
    return problem.m_step(at, problem.e_step(at)[0])


@jax.jit
def _heights(problem: Problem, at: Params, points: Params) -> tuple[Array, Array]:
    stats, log_likelihood = problem.e_step(at)
    offset = log_likelihood + problem.log_prior(at) - problem.q(at, stats)

    def one(params: Params) -> tuple[Scalar, Scalar]:
        return problem.objective(params), problem.q(params, stats) + offset

    return jax.lax.map(one, points)
