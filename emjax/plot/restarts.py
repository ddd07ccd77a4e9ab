"""How the restarts of a fit climbed, and where they ended."""

from typing import Any

import numpy as np

from emjax.core.io import display
from emjax.core.result import Result
from emjax.core.status import Status
from emjax.plot import canvas
from emjax.plot.canvas import BEST, FAILED, OTHER, Axes

_CURVES_SHOWN = 200
_OPTIMA_SHOWN = 12
_FAILURES = (Status.DECREASED, Status.DEGENERATE, Status.NON_FINITE)


def history(result: Result, *, ax: Axes | None = None) -> Axes:
    """The objective by iteration: the best restart in bold, and up to 200 others behind it.

    Restarts that failed are red, and have no say in the range of the vertical axis, since a
    collapse sends the likelihood to infinity.

    Args:
        result: a fit.
        ax: where to draw.
    """
    canvas.check_result(result)
    ax, restarts = canvas.axes(ax), result.restarts
    best = np.asarray(result.history)[: int(result.n_iter) + 1]
    ax.plot(best, color=BEST, linewidth=2, zorder=3, label="best", marker="o", markevery=[-1])
    if len(restarts) > 1:
        histories, lengths = np.asarray(restarts.history), np.asarray(restarts.n_iter) + 1
        failed = np.isin(restarts.status, _FAILURES)
        for group, colour, label in (
            (~failed, OTHER, "other restarts"),
            (failed, FAILED, "failed"),
        ):
            if group is failed:
                ax.set_ylim(ax.get_ylim())
            for rank, i in enumerate(np.flatnonzero(group[:_CURVES_SHOWN])):
                curve = histories[i, : lengths[i]]
                ax.plot(curve, color=colour, linewidth=0.7, label=None if rank else label)
        ax.legend(loc="lower right")
    ax.set(xlabel="iteration", ylabel=_objective_name(result))
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def optima(result: Result, *, ax: Axes | None = None) -> Axes:
    """How many restarts reached each optimum, best first, and how many ended otherwise.

    Args:
        result: a fit.
        ax: where to draw.
    """
    canvas.check_result(result)
    found, statuses = display.optima(result.restarts), np.asarray(result.restarts.status)
    bars: list[tuple[str, Any, str]] = [
        (f"{objective:.2f}", len(reached), OTHER if rank else BEST)
        for rank, (objective, reached) in enumerate(found[:_OPTIMA_SHOWN])
    ]
    if rest := found[_OPTIMA_SHOWN:]:
        bars.append((f"{len(rest)} lower", sum(len(one.restarts) for one in rest), OTHER))
    for status in Status:
        if status != Status.CONVERGED and (count := np.count_nonzero(statuses == status)):
            label = status.name.lower().replace("_", " ")
            bars.append((label, count, FAILED if status in _FAILURES else OTHER))

    labels, counts, colours = zip(*bars, strict=True)
    ax = canvas.axes(ax)
    ax.bar_label(ax.barh(range(len(bars)), counts, color=colours), padding=2)
    canvas.label_rows(ax, list(labels))
    ax.set(xlabel="restarts", ylabel=f"{_objective_name(result)} reached")
    ax.margins(x=0.1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def _objective_name(result: Result) -> str:
    same = float(result.objective) == float(result.log_likelihood)
    return "log-likelihood" if same else "objective"
