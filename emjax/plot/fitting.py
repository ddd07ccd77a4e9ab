"""Plots of the fitting process, for any model: restarts, one EM step, and model selection."""

import textwrap

import jax
import numpy as np

from emjax.analysis.select import CRITERIA, Selection
from emjax.core import parameters
from emjax.core.io import display
from emjax.core.model import Model
from emjax.core.problem import Problem, make_problem_at
from emjax.core.result import Restarts, Result
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.status import Status
from emjax.core.types import Array, DataLike, Params, Scalar
from emjax.plot import canvas
from emjax.plot.canvas import (
    BEST_COLOUR,
    DATA_COLOUR,
    FAILED_COLOUR,
    OTHER_COLOUR,
    PLAIN_TEXT,
    Axes,
)

# More curves or bars than these could not be told apart.
_MAX_CURVES = 200
_MAX_OPTIMA = 12
_FAILURES = (Status.DECREASED, Status.DEGENERATE, Status.NON_FINITE)

# Where `lower_bound` evaluates its curves, in EM steps: from one step back to three steps forward.
# The spacing is a power of two, so that the start (0) and the EM update (1) are hit exactly.
_DISTANCES = np.arange(-32, 97) / 32
_START, _UPDATE = np.searchsorted(_DISTANCES, [0, 1])


@entry_point
def history(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the objective against the iteration, for the best restart and up to 200 others.

    The best restart is bold, and restarts that failed are red. The vertical range ignores the
    failed ones, because a collapsing component sends the likelihood to infinity.

    Args:
        result: what `emjax.fit` returned.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import emjax as em
        >>> data = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), data)
        >>> ax = em.plot.history(result)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('iteration', 'log-likelihood')
    """
    canvas.check_result(result)
    ax = canvas.axes(ax)
    best = np.asarray(result.history)[: int(result.n_iter) + 1]
    ax.plot(
        best, color=BEST_COLOUR, linewidth=2, zorder=3, label="best", marker="o", markevery=[-1]
    )
    if len(result.restarts) > 1:
        has_failed = np.isin(result.restarts.status, _FAILURES)
        _draw_histories(ax, result.restarts, ~has_failed, OTHER_COLOUR, "other restarts")
        ax.set_ylim(ax.get_ylim())  # Freeze the range before drawing the failed restarts.
        _draw_histories(ax, result.restarts, has_failed, FAILED_COLOUR, "failed")
        ax.legend(loc="lower right")
    ax.set(xlabel="iteration", ylabel=_objective_name(result))
    ax.locator_params(axis="x", integer=True)
    return ax


def _draw_histories(
    ax: Axes, restarts: Restarts, is_chosen: np.ndarray, colour: str, label: str
) -> None:
    """Draw a thin curve for each chosen restart, with one entry in the legend for all of them."""
    histories = np.asarray(restarts.history)
    lengths = np.asarray(restarts.n_iter) + 1
    for rank, i in enumerate(np.flatnonzero(is_chosen[:_MAX_CURVES])):
        curve = histories[i, : lengths[i]]
        ax.plot(curve, color=colour, linewidth=0.7, label=None if rank else label)


@entry_point
def optima(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot how many restarts reached each optimum, best first, and how many did not converge.

    If only one restart reached the best optimum, more restarts may find a better one.

    Args:
        result: what `emjax.fit` returned.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import emjax as em
        >>> data = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), data)
        >>> ax = em.plot.optima(result)
        >>> ax.get_yticklabels()[0].get_text()
        '-1130.2...'
    """
    canvas.check_result(result)
    found = display.optima(result.restarts)
    statuses = np.asarray(result.restarts.status)
    # Each bar is a label, a number of restarts and a colour.
    bars = [
        (f"{objective:.2f}", len(reached), OTHER_COLOUR if rank else BEST_COLOUR)
        for rank, (objective, reached) in enumerate(found[:_MAX_OPTIMA])
    ]
    if rest := found[_MAX_OPTIMA:]:
        bars.append((f"{len(rest)} lower", sum(len(reached) for _, reached in rest), OTHER_COLOUR))
    for status in Status:
        if status != Status.CONVERGED and (count := int((statuses == status).sum())):
            label = status.name.lower().replace("_", " ")
            bars.append((label, count, FAILED_COLOUR if status in _FAILURES else OTHER_COLOUR))

    labels, counts, colours = zip(*bars, strict=True)
    ax = canvas.axes(ax)
    ax.bar_label(ax.barh(range(len(bars)), counts, color=colours), padding=2)
    canvas.label_rows(ax, list(labels))
    ax.set(xlabel="restarts", ylabel=f"{_objective_name(result)} reached")
    ax.margins(x=0.1)
    ax.locator_params(axis="x", integer=True)
    return ax


def _objective_name(result: Result) -> str:
    """Name what the fit maximised, which is the log-likelihood unless there is a prior."""
    same = float(result.objective) == float(result.log_likelihood)
    return "log-likelihood" if same else "objective"


@entry_point
def lower_bound(
    model: Model, at: Params, data: DataLike, *, fixed: Params = None, ax: Axes | None = None
) -> Axes:
    """Plot the log-likelihood L and the lower bound that one EM step maximises.

    The bound is Q(θ | at) - Q(at | at) + L(at), which touches L at θ = ``at``. Both are drawn along
    the line from ``at`` through its EM update. With a prior, both include its log density.

    The horizontal axis is the parameter if the model has only one. Otherwise it is the distance
    along the line, in EM steps.

    Args:
        model: any model.
        at: the parameters that the step starts from. At an optimum the step has length zero.
        data: as for `emjax.fit`.
        fixed: parameters that the step leaves unchanged, as for `emjax.fit`.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import emjax as em
        >>> data = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), data)
        >>> at = result.params | {"mean": 1.1 * result.params["mean"]}
        >>> ax = em.plot.lower_bound(result.model, at, data)
        >>> [line.get_label() for line in ax.lines[:2]]
        ['log-likelihood', 'lower bound']
    """
    problem, at = make_problem_at(model, at, data, fixed)
    ax = canvas.axes(ax)
    at, update = jax.device_get((at, _em_update(problem, at)))

    def along_line(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return start + np.multiply.outer(_DISTANCES.astype(start.dtype), end - start)

    points = jax.tree.map(along_line, at, update)
    curves = _objective_and_bound(problem, at, points)
    objective, bound = np.where(_meets_constraints(problem, points), curves, np.nan)
    (name, values), *others = parameters.named(points).items()
    is_scalar = not others and values.size == len(_DISTANCES)
    x = values.ravel() if is_scalar else _DISTANCES

    objective_name = "log-likelihood" if problem.log_prior(at) == 0 else "objective"
    ax.plot(x, objective, color=DATA_COLOUR, label=objective_name)
    ax.plot(x, bound, color=BEST_COLOUR, label="lower bound")
    ax.plot(x[_START], objective[_START], "o", color=DATA_COLOUR, label="start")
    ax.plot(x[[_UPDATE, _UPDATE]], [bound[_UPDATE], objective[_UPDATE]], ":", color=BEST_COLOUR)
    ax.plot(x[_UPDATE], bound[_UPDATE], "o", color=BEST_COLOUR, label="after one step")
    # Both curves fall steeply towards the boundary of a constraint. Zoom in on the step's gain.
    if (gain := np.nanmax(objective) - objective[_START]) > 0:
        ax.set_ylim(objective[_START] - gain, objective[_START] + 1.2 * gain)
    ax.set_xlabel(name if is_scalar else "distance along the EM step", **PLAIN_TEXT)
    ax.set_ylabel("nats")
    ax.legend()
    return ax


def _meets_constraints(problem: Problem, points: Params) -> np.ndarray:
    """Test each of the ``points`` on the line against the model's constraints."""
    valid = np.ones(len(_DISTANCES), bool)
    for name, values in parameters.named(points).items():
        constraint = parameters.constraint_of(problem.model.constraints, name)
        valid &= [not constraint.violation(np.asarray(value)) for value in values]
    return valid


@jit
def _em_update(problem: Problem, at: Params) -> Params:
    return problem.m_step(at, problem.e_step(at)[0])


@jit
def _objective_and_bound(problem: Problem, at: Params, points: Params) -> tuple[Array, Array]:
    """Evaluate the objective, and the bound that touches it at ``at``, at each of ``points``."""
    stats, log_likelihood = problem.e_step(at)
    offset = log_likelihood + problem.log_prior(at) - problem.q(at, stats)

    def evaluate(params: Params) -> tuple[Scalar, Scalar]:
        return problem.objective(params), problem.q(params, stats) + offset

    return jax.lax.map(evaluate, points)


@entry_point
def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot the score of each candidate model, in the order given, and mark the best with a diamond.

    Args:
        selection: what `emjax.select` returned.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import emjax as em
        >>> candidates = [em.Mixture(em.Gaussian(), k) for k in (1, 2)]
        >>> ax = em.plot.selection(em.select(candidates, em.datasets.load("faithful")))
        >>> ax.get_xlabel()
        'BIC (lower is better)'
    """
    if not isinstance(selection, Selection):
        raise TypeError(
            f"selection must be what em.select returns, not a {type(selection).__name__}."
        )
    candidates, winner = selection.candidates, selection.ranking[0]
    ax = canvas.axes(ax, height=1 + 0.25 * len(candidates))  # A quarter inch for each label.
    for row, candidate in enumerate(candidates):
        if candidate.sound:
            colour, marker = (BEST_COLOUR, "D") if row == winner else (OTHER_COLOUR, "o")
            ax.plot(candidate.score, row, color=colour, marker=marker)
        else:
            ax.text(
                0.01,
                row,
                "failed",
                color=FAILED_COLOUR,
                va="center",
                transform=ax.get_yaxis_transform(),
            )
    canvas.label_rows(ax, [textwrap.fill(candidate.label, 60) for candidate in candidates])
    name, sign = CRITERIA[selection.criterion]
    ax.set_xlabel(f"{name} ({'lower' if sign > 0 else 'higher'} is better)")
    ax.grid(axis="y", color="0.9")
    return ax
