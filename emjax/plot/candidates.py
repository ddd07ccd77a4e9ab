"""How models compare."""

import textwrap

from emjax.analysis.select import CRITERIA, Selection
from emjax.plot import canvas
from emjax.plot.canvas import BEST, FAILED, OTHER, Axes


def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Each candidate's score, in the order given, with the winner marked.

    Args:
        selection: what `emjax.select` returns.
        ax: where to draw.
    """
    if not isinstance(selection, Selection):
        raise TypeError(
            f"selection must be what em.select returns, not a {type(selection).__name__}."
        )
    candidates, winner = selection.candidates, selection.ranking[0]
    ax = canvas.axes(ax, height=1 + 0.25 * len(candidates))
    for row, candidate in enumerate(candidates):
        if candidate.sound:
            colour, marker = (BEST, "D") if row == winner else (OTHER, "o")
            ax.plot(candidate.score, row, color=colour, marker=marker)
        else:
            ax.text(
                0.01, row, "failed", color=FAILED, va="center", transform=ax.get_yaxis_transform()
            )
    canvas.label_rows(ax, [textwrap.fill(candidate.label, 60) for candidate in candidates])
    name, sign = CRITERIA[selection.criterion]
    ax.set_xlabel(f"{name} ({'lower' if sign > 0 else 'higher'} is better)")
    ax.grid(axis="y", color="0.9")
    return ax
