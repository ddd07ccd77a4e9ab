"""A sequence with what lies hidden behind it."""

from typing import Any

import numpy as np

from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.result import Result
from emjax.core.types import Params
from emjax.models.common.arguments import in_order
from emjax.models.hmm import HMM
from emjax.models.state_space import StateSpace
from emjax.plot import canvas
from emjax.plot.canvas import BEST, INK, LITERAL, Axes


def states(
    result: Result,
    data: Any,
    *,
    column: Any = 0,
    sequence: int = 0,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One column of a sequence, with the hidden states of an `HMM` or a `StateSpace`.

    An HMM's most probable path colours the background. A state-space model's smoothed signal, the
    column without its noise, is a line within a band of two standard deviations.

    Args:
        result: a fit.
        data: as for `emjax.fit`.
        column: by name or position.
        sequence: which one, if there are several.
        times: each step's place on the horizontal axis, ``(t,)``; by default 0, 1, ...
        ax: where to draw.
    """
    model, params = canvas.estimate(result, None)
    if not isinstance(model, HMM | StateSpace):
        raise canvas.wrong_model("states", "an HMM or a StateSpace", model)
    if isinstance(model, HMM):
        sequences, table = model.read_sequences(data), model.read(data)[0]
    else:
        sequences = read_sequences(data)
        table = in_order(sequences.table, model.columns)
    j, steps = canvas.find_column(table, column), _steps(sequences, sequence)
    x = np.arange(len(steps)) if times is None else np.asarray(times)
    if x.shape != steps.shape:
        raise ValueError(f"times has shape {x.shape}; expected {steps.shape}, one for each step.")

    ax = canvas.axes(ax)
    _observations(ax, x, table.cells[steps, j])
    if isinstance(model, HMM):
        _path(ax, x, _joined(sequences, model.predict(params, data))[steps])
    else:
        mean, cov = (_joined(sequences, part)[steps] for part in model.smooth(params, data))
        _signal(ax, x, params, j, mean, cov)
    ax.set_xlabel("step" if times is None else "time")
    ax.set_ylabel(canvas.column_name(table, j), **LITERAL)
    ax.margins(x=0)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderaxespad=0)
    return ax


def _steps(sequences: Sequences, sequence: int) -> np.ndarray:
    """The rows of the table that make up one sequence."""
    lengths = sequences.lengths
    if not isinstance(sequence, int | np.integer) or not -len(lengths) <= sequence < len(lengths):
        raise ValueError(f"sequence must be a position below {len(lengths)}, not {sequence!r}.")
    return np.arange(lengths[sequence]) + lengths[:sequence].sum()


def _joined(sequences: Sequences, arranged: Any) -> np.ndarray:
    """Values that are arranged as the sequences were given, as ``(n, ...)``."""
    return np.asarray(arranged) if sequences.form == "flat" else np.concatenate(list(arranged))


def _observations(ax: Axes, x: np.ndarray, cells: np.ndarray) -> None:
    seen = np.array([cell is not None for cell in cells])
    if not any(isinstance(cell, str) for cell in cells):
        y = np.where(seen, cells, np.nan).astype(float)
        ax.plot(x, y, color=INK, linewidth=0.7, marker="." if len(y) <= 300 else None, markersize=3)
        return
    symbols, codes = np.unique(cells[seen].astype(str), return_inverse=True)
    ax.plot(x[seen], codes, "|", color=INK, markeredgewidth=0.4)
    canvas.label_rows(ax, symbols.tolist())


def _path(ax: Axes, x: np.ndarray, path: np.ndarray) -> None:
    # Each step's colour reaches halfway to its neighbours. The axis turns dates into numbers.
    x = np.asarray(ax.convert_xunits(x), float)
    edges = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
    first = np.flatnonzero(np.diff(path, prepend=-2))
    spans = np.column_stack([edges[first], np.diff(edges[first], append=edges[-1])])
    for state in np.unique(path[path >= 0]):
        ax.broken_barh(
            spans[path[first] == state],
            (0, 1),
            transform=ax.get_xaxis_transform(),
            facecolor=canvas.colour(state),
            alpha=0.3,
            label=f"state {state}",
        )


def _signal(
    ax: Axes, x: np.ndarray, params: Params, column: int, mean: np.ndarray, cov: np.ndarray
) -> None:
    row = np.asarray(params["observation"])[column]
    signal, spread = mean @ row, 2 * np.sqrt(np.maximum(cov @ row @ row, 0))
    ax.plot(x, signal, color=BEST, linewidth=2, label="smoothed")
    ax.fill_between(x, signal - spread, signal + spread, color=BEST, alpha=0.2, linewidth=0)
