"""A mixture over its data."""

from typing import Any

import jax
import numpy as np

from emjax.core.data.containers import Rows
from emjax.core.errors import DataError
from emjax.core.model import read_arguments
from emjax.core.module import for_device
from emjax.core.result import Result
from emjax.core.types import Array, Params
from emjax.families.gaussian.family import Gaussian
from emjax.families.regression.linear import LinearRegression
from emjax.families.student_t import StudentT
from emjax.models.kmeans import KMeans
from emjax.models.mixture import Mixture
from emjax.plot import canvas
from emjax.plot.canvas import INK, LITERAL, Axes

_GRID = 400


def mixture(
    result: Result,
    data: Any,
    *,
    columns: Any = None,
    params: Params | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data with the components of a `Mixture`, its `Variational` form, or `KMeans`.

    Data of one column is a histogram under each component's weighted density. Two columns are
    points in the colour of their most probable component, and a Gaussian or Student t component is
    its ellipse of radius two. A regression is drawn against its first covariate.

    Args:
        result: a fit.
        data: as for `emjax.fit`.
        columns: one or two, by name or position; by default the first two. One column out of
            several is a histogram, stacked by most probable component.
        params: other parameters than the fit's, such as those of an earlier iteration.
        ax: where to draw.
    """
    model, params = canvas.estimate(result, params)
    if not isinstance(model, Mixture | KMeans):
        raise canvas.wrong_model("mixture", "a Mixture of rows or KMeans", model)
    params = jax.device_get(read_arguments(model, params, data)[1])
    reader = model.reader if isinstance(model, KMeans) else model
    table, rows = reader.read(data)
    if columns is None:
        columns = range(min(2, table.shape[1]))
    several = np.iterable(columns) and not isinstance(columns, str)
    shown = [canvas.find_column(table, column) for column in (columns if several else [columns])]
    if len(shown) not in (1, 2):
        raise ValueError(f"columns must name one column or two, not {len(shown)}.")
    values = np.asarray(table.select(shown).numeric())
    names = [canvas.column_name(table, j) for j in shown]

    ax, k = canvas.axes(ax), reader.n_components
    if rows.covariates is None and table.shape[1] == 1 and model is reader:
        names.append(_densities(ax, model, params, values[:, 0], rows.weights))
    elif rows.covariates is not None:
        _points(ax, rows.covariates[:, 0], values[:, 0], model.predict(params, data), k)
        _regression_lines(ax, reader.family, params, rows.covariates)
        names = ["covariate 0", names[0]]
    elif len(shown) == 2:
        _points(ax, values[:, 0], values[:, 1], model.predict(params, data), k)
        _outlines(ax, model, params, shown, max(float(result.n_observations), len(values)))
    else:
        _stacks(ax, values[:, 0], rows.weights, np.asarray(model.predict(params, data)), k)
        names.append("rows")
    ax.set_xlabel(names[0], **LITERAL)
    ax.set_ylabel(names[1], **LITERAL)
    return ax


def _densities(ax: Axes, model: Mixture, params: Params, x: np.ndarray, weights: Any) -> str:
    """Draw a histogram under the components, and return what its height means."""
    x, weights = x[~np.isnan(x)], weights[~np.isnan(x)]
    grid, edges = np.linspace(x.min(), x.max(), _GRID), _edges(x)
    try:
        rows, discrete = model.prepare(grid), False
    except DataError:  # The family takes whole numbers only.
        grid, discrete = np.unique(x), True
        rows = model.prepare(grid)
        edges = np.arange(x.min() - 0.5, x.max() + 1) if np.ptp(x) < _GRID else edges
    ax.hist(x, edges, weights=weights, density=True, color="0.85")
    densities = np.exp(_log_joints(for_device(model), params, rows))
    marker = "." if discrete else None
    ax.plot(grid, densities.sum(axis=1), color=INK, marker=marker, linewidth=2)
    for j, density in enumerate(densities.T):
        ax.plot(grid, density, color=canvas.colour(j), marker=marker, linewidth=1.2)
    return "probability" if discrete else "density"


def _stacks(ax: Axes, x: np.ndarray, weights: Any, components: np.ndarray, k: int) -> None:
    members = [(components == j) & ~np.isnan(x) for j in range(k)]
    ax.hist(
        [x[member] for member in members],
        _edges(x[~np.isnan(x)]),
        weights=[weights[member] for member in members],
        color=[canvas.colour(j) for j in range(k)],
        stacked=True,
    )


def _edges(x: np.ndarray) -> np.ndarray:
    """Bins that are narrower than the usual rules give, which assume a single mode."""
    return np.histogram_bin_edges(x, int(np.clip(2 * np.sqrt(len(x)), 30, 100)))


def _points(ax: Axes, x: np.ndarray, y: np.ndarray, components: Array, k: int) -> None:
    size = np.clip(8000 / len(x), 2, 16)
    for j in range(k):
        member = np.asarray(components) == j
        ax.scatter(x[member], y[member], size, color=canvas.colour(j), alpha=0.6, linewidths=0)


def _outlines(ax: Axes, model: Any, params: Params, shown: list[int], n: float) -> None:
    """Mark the centres and draw the ellipses, of those components that have them."""
    family = getattr(model, "family", None)
    if family is not None and not isinstance(family, Gaussian | StudentT):
        return
    means = params["mean"][:, shown]
    # An emptied component, as a variational fit leaves, has only its prior's shape to show.
    used = params.get("weights", np.ones(len(means))) * n >= 1
    ax.plot(*means[used].T, "+", color=INK, markersize=9)
    if family is None:
        return
    spreads = params.get("scale", params.get("cov"))
    angles = np.linspace(0, 2 * np.pi, 100)
    matrices = _matrices(family, spreads, *params["mean"].shape)
    for j in np.flatnonzero(used).tolist():
        variances, directions = np.linalg.eigh(matrices[j][np.ix_(shown, shown)])
        radii = 2 * directions * np.sqrt(np.maximum(variances, 0))
        outline = means[j, :, None] + radii @ [np.cos(angles), np.sin(angles)]
        ax.plot(*outline, color=canvas.colour(j))


def _matrices(family: Any, spreads: np.ndarray, k: int, d: int) -> np.ndarray:
    """Covariances or scales in any layout, as ``(k, d, d)``."""
    if spreads.ndim == 3 or family.shared:
        return np.broadcast_to(spreads, (k, d, d))
    return spreads.reshape(k, -1, 1) * np.eye(d)


def _regression_lines(ax: Axes, family: Any, params: Params, covariates: np.ndarray) -> None:
    if isinstance(family, LinearRegression) and covariates.shape[1] == 1:
        ends = np.array([covariates.min(), covariates.max()])
        for j, (intercept, coef) in enumerate(
            zip(params["intercept"], params["coef"], strict=True)
        ):
            ax.plot(ends, intercept + coef * ends, color=canvas.colour(j))


@jax.jit
def _log_joints(model: Mixture, params: Params, rows: Rows) -> Array:
    return model.log_joints(params, rows)
