"""The plot of a mixture's components over its data."""

import functools
from collections.abc import Iterable
from typing import cast

import jax
import numpy as np

from emjax.core.data.table import Table
from emjax.core.errors import DataError
from emjax.core.family import Family
from emjax.core.model import read_arguments
from emjax.core.module import for_device
from emjax.core.result import Result
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, HostArray, Params
from emjax.families.gaussian.family import Gaussian
from emjax.families.regression.linear import LinearRegression
from emjax.families.student_t import StudentT
from emjax.models.hmm.mixture import SequenceMixture
from emjax.models.kmeans import KMeans
from emjax.models.mixture import Mixture, PreparedRows
from emjax.plot import canvas
from emjax.plot.canvas import DATA_COLOUR, PLAIN_TEXT, Axes, Column

# Enough points for a density curve to look smooth. Counts that span fewer values get a bar each.
_GRID_SIZE = 400
# The Mahalanobis radius of the ellipses. It encloses 86% of a bivariate normal distribution.
_ELLIPSE_RADIUS = 2


@entry_point
def mixture(
    result: Result,
    data: DataLike,
    *,
    columns: Column | Iterable[Column] | None = None,
    params: Params | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the data with the components of a `Mixture`, a `Variational` mixture, or `KMeans`.

    Data with one column is drawn as a histogram, under each component's weighted density. Two
    columns are drawn as points in the colour of their most probable component, with an ellipse of
    Mahalanobis radius 2 for each Gaussian or Student t component. A regression's response is drawn
    against its first covariate. Weights that depend on latent covariates are averaged over rows.

    Args:
        result: what `emjax.fit` returned.
        data: as for `emjax.fit`.
        columns: one column or two, by name or position; by default the first two. One column out of
            several is drawn as a histogram that is stacked by most probable component.
        params: parameters to draw in place of the fitted ones, such as another restart's.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import emjax as em
        >>> data = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), data)
        >>> ax = em.plot.mixture(result, data)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('column 0', 'column 1')
    """
    model, params = canvas.model_and_params(result, params)
    if not isinstance(model, Mixture | KMeans) or isinstance(model, SequenceMixture):
        raise canvas.wrong_model("mixture", "a Mixture of rows or KMeans", model)
    params = jax.device_get(read_arguments(model, params, data)[1])
    # KMeans reads its data with a Mixture that it holds.
    reader = model.reader if isinstance(model, KMeans) else model
    table, rows = reader.read(data)
    shown = _find_columns(table, columns)
    values = np.asarray(table.select(shown).numeric())
    names = [canvas.column_name(table, j) for j in shown]

    ax = canvas.axes(ax)
    k, predict = reader.n_components, functools.partial(model.predict, params, data)
    if isinstance(model, Mixture):
        model, params = model._averaged(params, data)
        params = jax.device_get(params)
    if rows.covariates is None and table.shape[1] == 1 and isinstance(model, Mixture):
        names.append(_draw_densities(ax, model, params, values[:, 0], rows.weights))
    elif rows.covariates is not None:
        _draw_points(ax, rows.covariates[:, 0], values[:, 0], predict(), k)
        _draw_regression_lines(ax, reader.family, params, rows.covariates, shown[0])
        names = ["covariate 0", names[0]]
    elif len(shown) == 2:
        _draw_points(ax, values[:, 0], values[:, 1], predict(), k)
        n_rows = max(float(result.n_observations), len(values))
        _draw_centres_and_ellipses(ax, model, params, shown, n_rows)
    else:
        _draw_stacked_histogram(ax, values[:, 0], rows.weights, predict(), k)
        names.append("rows")
    ax.set_xlabel(names[0], **PLAIN_TEXT)
    ax.set_ylabel(names[1], **PLAIN_TEXT)
    return ax


def _find_columns(table: Table, columns: Column | Iterable[Column] | None) -> list[int]:
    """Find the positions of the one or two columns to draw."""
    if columns is None:
        return list(range(min(2, table.shape[1])))
    is_several = np.iterable(columns) and not isinstance(columns, str)
    chosen = cast(Iterable[Column], columns if is_several else [columns])
    shown = [canvas.find_column(table, column) for column in chosen]
    if len(shown) not in (1, 2):
        raise ValueError(f"columns must name one column or two, not {len(shown)}.")
    return shown


# One column.


def _draw_densities(
    ax: Axes, model: Mixture, params: Params, x: np.ndarray, weights: HostArray
) -> str:
    """Draw a histogram, the weighted components and their sum. Return the vertical axis's label."""
    is_observed = ~np.isnan(x)
    x, weights = x[is_observed], weights[is_observed]
    grid = np.linspace(x.min(), x.max(), _GRID_SIZE)
    edges = _bin_edges(x)
    is_discrete = False
    try:
        rows = model.prepare(grid)
    except DataError:  # The family takes whole numbers only, so evaluate it at the observed values.
        is_discrete = True
        grid = np.unique(x)
        rows = model.prepare(grid)
        if np.ptp(x) < _GRID_SIZE:
            edges = np.arange(x.min() - 0.5, x.max() + 1)
    ax.hist(x, edges.tolist(), weights=weights, density=True, color="0.85")
    densities = np.exp(_log_joints(for_device(model), params, rows))
    marker = "." if is_discrete else None
    ax.plot(grid, densities.sum(axis=1), color=DATA_COLOUR, marker=marker, linewidth=2)
    for j, density in enumerate(densities.T):
        ax.plot(grid, density, color=canvas.colour(j), marker=marker, linewidth=1.2)
    return "probability" if is_discrete else "density"


def _draw_stacked_histogram(
    ax: Axes, x: np.ndarray, weights: HostArray, labels: HostArray, k: int
) -> None:
    """Draw a histogram of ``x`` in which each of the ``k`` labels has its own colour."""
    members = [(np.asarray(labels) == j) & ~np.isnan(x) for j in range(k)]
    ax.hist(
        [x[is_member] for is_member in members],
        _bin_edges(x[~np.isnan(x)]).tolist(),
        weights=[weights[is_member] for is_member in members],
        color=[canvas.colour(j) for j in range(k)],
        stacked=True,
    )


def _bin_edges(x: np.ndarray) -> np.ndarray:
    """Choose 2 √n bins, from 30 to 100. The usual rules assume one mode and give too few."""
    return np.histogram_bin_edges(x, int(np.clip(2 * np.sqrt(len(x)), 30, 100)))


# Two columns, or a response and a covariate.


def _draw_points(ax: Axes, x: HostArray, y: np.ndarray, labels: HostArray, k: int) -> None:
    """Draw a scatter plot in which each of the ``k`` labels has its own colour."""
    # Markers shrink as they grow in number, so that their total area stays about the same.
    area = np.clip(8000 / len(x), 2, 16)
    for j in range(k):
        chosen = np.asarray(labels) == j
        ax.scatter(x[chosen], y[chosen], area, color=canvas.colour(j), alpha=0.6, linewidths=0)


def _draw_centres_and_ellipses(
    ax: Axes, model: Mixture | KMeans, params: Params, shown: list[int], n_rows: float
) -> None:
    """Mark the centres of k-means clusters, or the centres and ellipses of elliptical families."""
    if isinstance(model, KMeans):
        ax.plot(*params["mean"][:, shown].T, "+", color=DATA_COLOUR, markersize=9)
        return
    if not isinstance(model.family, Gaussian | StudentT):
        return
    means = params["mean"][:, shown]
    # Leave out components that hold less than one row. A variational fit empties the components
    # that it does not need, and their shape is then only that of the prior.
    is_occupied = params["weights"] * n_rows >= 1
    ax.plot(*means[is_occupied].T, "+", color=DATA_COLOUR, markersize=9)

    matrices = _full_matrices(model.family, params)
    angles = np.linspace(0, 2 * np.pi, 100)
    unit_circle = np.array([np.cos(angles), np.sin(angles)])
    for j in np.flatnonzero(is_occupied).tolist():
        variances, directions = np.linalg.eigh(matrices[j][np.ix_(shown, shown)])
        semi_axes = _ELLIPSE_RADIUS * directions * np.sqrt(np.maximum(variances, 0))
        ax.plot(*(means[j, :, None] + semi_axes @ unit_circle), color=canvas.colour(j))


def _full_matrices(family: Gaussian | StudentT, params: Params) -> np.ndarray:
    """Expand the covariances, or Student's scale matrices, of any type to ``(k, d, d)``."""
    k, d = params["mean"].shape
    stored = params["scale"] if "scale" in params else params["cov"]
    if stored.ndim == 3 or family.shared:  # Full or tied.
        return np.broadcast_to(stored, (k, d, d))
    return stored.reshape(k, -1, 1) * np.eye(d)  # Diagonal or spherical.


def _draw_regression_lines(
    ax: Axes, family: Family, params: Params, covariates: HostArray, response: int
) -> None:
    """Draw each component's line for one response, if it is linear in a single covariate."""
    if isinstance(family, LinearRegression) and covariates.shape[1] == 1:
        ends = np.array([covariates.min(), covariates.max()])
        for j, line in enumerate(zip(params["intercept"], params["coef"], strict=True)):
            intercept, slope = (np.ravel(part)[response] for part in line)
            ax.plot(ends, intercept + slope * ends, color=canvas.colour(j))


@jit
def _log_joints(model: Mixture, params: Params, rows: PreparedRows) -> Array:
    return model.log_joints(params, rows)
