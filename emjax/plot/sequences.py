"""The plot of a sequence with its inferred hidden states."""

import numpy as np
from numpy.typing import ArrayLike

from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.result import Result
from emjax.core.runtime.settings import entry_point
from emjax.core.types import DataLike, HostArray, Params
from emjax.models.common.arguments import in_order
from emjax.models.hmm import HMM
from emjax.models.state_space import StateSpace
from emjax.plot import canvas
from emjax.plot.canvas import BEST_COLOUR, DATA_COLOUR, PLAIN_TEXT, Axes, Column

# In a longer sequence the markers would merge, so only the line is drawn.
_MAX_MARKERS = 300


@entry_point
def states(
    result: Result,
    data: DataLike,
    *,
    column: Column = 0,
    sequence: int = 0,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one column of a sequence, with the hidden states of an `HMM` or a `StateSpace`.

    For an HMM, the background has the colour of the state on the most probable path. For a
    state-space model, a line shows the smoothed signal, which is the column without its observation
    noise, and a band shows two standard deviations on either side.

    Args:
        result: what `emjax.fit` returned.
        data: as for `emjax.fit`.
        column: the column to draw, by name or position.
        sequence: the position of the sequence to draw, if there are several.
        times: each step's number or date on the horizontal axis, ``(t,)``; by default 0, 1, ...
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import emjax as em
        >>> flow = em.datasets.load("nile")
        >>> result = em.fit(em.HMM(em.Gaussian(), 2), flow)
        >>> ax = em.plot.states(result, flow, times=range(1871, 1971))
        >>> ax.get_legend_handles_labels()[1]
        ['state 0', 'state 1']
    """
    model, params = canvas.model_and_params(result, None)
    if not isinstance(model, HMM | StateSpace):
        raise canvas.wrong_model("states", "an HMM or a StateSpace", model)
    if isinstance(model, HMM):
        sequences, table = model.read_sequences(data), model.read(data)[0]
    else:
        sequences = read_sequences(model.match_covariates(data), takes_latent_covariates=True)
        table = in_order(sequences.table, model.columns)
    j = canvas.find_column(table, column)
    steps = _rows_of_sequence(sequences, sequence)
    x = np.arange(len(steps)) if times is None else np.asarray(times)
    if x.shape != steps.shape:
        raise ValueError(f"times has shape {x.shape}; expected {steps.shape}, one for each step.")

    ax = canvas.axes(ax)
    _draw_observations(ax, x, table.cells[steps, j])
    if isinstance(model, HMM):
        _draw_path(ax, x, _concatenate(sequences, model.predict(params, data))[steps])
    else:
        mean, cov = (_concatenate(sequences, part)[steps] for part in model.smooth(params, data))
        covariates = sequences.rows.covariates
        _draw_signal(ax, x, params, j, mean, cov, None if covariates is None else covariates[steps])
    ax.set_xlabel("step" if times is None else "time")
    ax.set_ylabel(canvas.column_name(table, j), **PLAIN_TEXT)
    ax.margins(x=0)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderaxespad=0)
    return ax


def _rows_of_sequence(sequences: Sequences, sequence: int) -> np.ndarray:
    """Find the indices, among the steps of all the sequences, of one sequence's steps."""
    lengths = sequences.lengths
    if not isinstance(sequence, int | np.integer) or not -len(lengths) <= sequence < len(lengths):
        raise ValueError(f"sequence must be a position below {len(lengths)}, not {sequence!r}.")
    return np.arange(lengths[sequence]) + lengths[:sequence].sum()


def _concatenate(sequences: Sequences, arranged: HostArray | list[np.ndarray]) -> np.ndarray:
    """Join values for each step, which are arranged as the user's sequences, into ``(n, ...)``."""
    return np.asarray(arranged) if sequences.form == "flat" else np.concatenate(list(arranged))


def _draw_observations(ax: Axes, x: np.ndarray, cells: np.ndarray) -> None:
    """Draw numbers as a line, or text as one row of tick marks for each symbol."""
    is_observed = np.array([cell is not None for cell in cells])
    if not any(isinstance(cell, str) for cell in cells):
        y = np.where(is_observed, cells, np.nan).astype(float)
        marker = "." if len(y) <= _MAX_MARKERS else None
        ax.plot(x, y, color=DATA_COLOUR, linewidth=0.7, marker=marker, markersize=3)
        return
    symbols, codes = np.unique(cells[is_observed].astype(str), return_inverse=True)
    ax.plot(x[is_observed], codes, "|", color=DATA_COLOUR, markeredgewidth=0.4)
    canvas.label_rows(ax, symbols.tolist())


def _draw_path(ax: Axes, x: np.ndarray, path: np.ndarray) -> None:
    """Colour the background by the state at each step. A state of -1 (impossible) gets none."""
    x = np.asarray(ax.convert_xunits(x), float)  # This turns dates into numbers.
    # Each step's colour reaches halfway to its neighbours. Draw one rectangle for each run of equal
    # states; -2 is no state, so the first step always starts a run.
    edges = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
    run_starts = np.flatnonzero(np.diff(path, prepend=-2))
    lefts = edges[run_starts]
    lefts_and_widths = np.column_stack([lefts, np.diff(lefts, append=edges[-1])])
    for state in np.unique(path[path >= 0]):
        ax.broken_barh(
            lefts_and_widths[path[run_starts] == state].tolist(),
            (0, 1),
            transform=ax.get_xaxis_transform(),
            facecolor=canvas.colour(state),
            alpha=0.3,
            label=f"state {state}",
        )


def _draw_signal(
    ax: Axes,
    x: np.ndarray,
    params: Params,
    column: int,
    mean: np.ndarray,
    cov: np.ndarray,
    covariates: np.ndarray | None,
) -> None:
    """Draw the smoothed signal of a ``column``, given the states' smoothed ``mean`` and ``cov``."""
    loadings = np.asarray(params["observation"])[column]
    signal = mean @ loadings
    if covariates is not None:
        signal = signal + covariates @ np.asarray(params["observation_coef"])[column]
    spread = 2 * np.sqrt(np.maximum(cov @ loadings @ loadings, 0))
    ax.plot(x, signal, color=BEST_COLOUR, linewidth=2, label="smoothed")
    ax.fill_between(x, signal - spread, signal + spread, color=BEST_COLOUR, alpha=0.2, linewidth=0)
