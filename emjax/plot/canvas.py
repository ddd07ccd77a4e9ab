"""What all plots share: axes, colours, and the reading of their arguments."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from emjax.core.data.table import Table
from emjax.core.model import Model
from emjax.core.result import Result
from emjax.core.types import Params
from emjax.models.variational.model import Variational

# Importing emjax must not import matplotlib, which is optional and slow to load.
if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

#: A column's name or position.
Column = Hashable

# The colours of the best fit, of other fits, of failed fits, and of data and totals.
BEST_COLOUR = "C0"
OTHER_COLOUR = "0.65"
FAILED_COLOUR = "C3"
DATA_COLOUR = "0.2"

#: Options for any text that may hold a user's names, so that a dollar sign starts no formula.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, height: float | None = None) -> Axes:
    """Return ``ax``, or if it is None the axes of a new figure at least ``height`` inches high."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "em.plot needs matplotlib: install it, or emjax with its extra, emjax[plot]."
        ) from error
    width, default_height = pyplot.rcParams["figure.figsize"]
    size = width, max(default_height, height or 0)
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def colour(component: int) -> str:
    """Return the colour of a component or a state, which is the same in every plot."""
    return f"C{component}"


def check_result(result: object) -> None:
    """Raise an error unless ``result`` is the result of a single fit."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be what em.fit returns, not a {type(result).__name__}.")
    if np.shape(result.status):
        raise ValueError(
            "result is a batch of fits. Take one with jax.tree.map(lambda leaf: leaf[i], result)."
        )


def model_and_params(result: Result, params: Params | None) -> tuple[Model, Params]:
    """Return the model to draw, with ``params`` or by default the fitted parameters.

    A variational fit is drawn as its underlying model, at the posterior means of the parameters.
    """
    check_result(result)
    if params is None:
        params = result.params
    if isinstance(result.model, Variational):
        return result.model.model, result.model.point(params)
    return result.model, params


def wrong_model(plot: str, expected: str, model: Model) -> TypeError:
    """Build the error for a ``model`` that the function named ``plot`` cannot draw."""
    return TypeError(f"em.plot.{plot} draws {expected}, not a fit of {type(model).__name__}.")


def find_column(table: Table, column: Column) -> int:
    """Find the position of a column that is given by name or by position."""
    d = table.shape[1]
    if isinstance(column, int | np.integer) and -d <= column < d:
        return int(column) % d
    if table.names and column in table.names:
        return table.names.index(column)
    known = f"a position below {d}" + (f" or one of {list(table.names)}" if table.names else "")
    raise ValueError(f"The data has no column {column!r}; expected {known}.")


def column_name(table: Table, column: int) -> str:
    """Return the label for the axis on which a column is drawn."""
    if table.names:
        return str(table.names[column])
    return "value" if table.shape[1] == 1 else f"column {column}"


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Label the positions 0, 1, ... of the vertical axis, and put position 0 at the top."""
    ax.set_yticks(range(len(labels)), labels, **PLAIN_TEXT)
    ax.set_ylim(len(labels) - 0.4, -0.6)
