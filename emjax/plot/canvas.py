"""What all plots share: axes, colours, and the reading of their arguments."""

from typing import Any

import numpy as np

from emjax.core.data.table import Table
from emjax.core.model import Model
from emjax.core.result import Result
from emjax.core.types import Params
from emjax.models.variational.model import Variational

Axes = Any

BEST, OTHER, FAILED, INK = "C0", "0.65", "C3", "0.2"

#: For text that may hold a user's names, in which a dollar sign starts no formula.
LITERAL = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, height: float | None = None) -> Axes:
    """``ax``, or else the axes of a new figure of at least ``height`` inches."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "em.plot needs matplotlib: install it, or emjax with its extra, emjax[plot]."
        ) from error
    width, usual = pyplot.rcParams["figure.figsize"]
    return pyplot.subplots(figsize=(width, max(usual, height or 0)), layout="constrained")[1]


def colour(component: int) -> str:
    """A component's or a state's colour, the same in every plot."""
    return f"C{component}"


def check_result(result: Any) -> None:
    """Refuse anything but the result of one fit."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be what em.fit returns, not a {type(result).__name__}.")
    if np.shape(result.status):
        raise ValueError(
            "result is a batch of fits. Take one with jax.tree.map(lambda leaf: leaf[i], result)."
        )


def estimate(result: Result, params: Params | None) -> tuple[Any, Params]:
    """The model and the parameters to draw; for a variational fit, at the posterior means."""
    check_result(result)
    model, params = result.model, result.params if params is None else params
    return (model.model, model.point(params)) if isinstance(model, Variational) else (model, params)


def wrong_model(plot: str, expected: str, model: Model) -> TypeError:
    """The error for a fit that ``plot`` cannot draw."""
    return TypeError(f"em.plot.{plot} draws {expected}, not a fit of {type(model).__name__}.")


def find_column(table: Table, column: Any) -> int:
    """The position of a column that is given by name or by position."""
    d = table.shape[1]
    if isinstance(column, int | np.integer) and -d <= column < d:
        return int(column) % d
    if table.names and column in table.names:
        return table.names.index(column)
    known = f"a position below {d}" + (f" or one of {list(table.names)}" if table.names else "")
    raise ValueError(f"The data has no column {column!r}; expected {known}.")


def column_name(table: Table, column: int) -> str:
    """What to write on a column's axis."""
    if table.names:
        return str(table.names[column])
    return "value" if table.shape[1] == 1 else f"column {column}"


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Name the rows 0, 1, ... of a chart, from the top down."""
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set_ylim(len(labels) - 0.4, -0.6)
