"""Summarises a result for the user, as text and as HTML."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from emjax.core import parameters
from emjax.core.errors import fatal
from emjax.core.io import markup
from emjax.core.status import MEANING, Status

if TYPE_CHECKING:
    from emjax.core.result import Restarts, Result

# A summary gives this many optima a line each, and the rest share one line.
_OPTIMA_SHOWN = 5


class Optimum(NamedTuple):
    """An objective at which restarts converged, and the numbers of those restarts, best first."""

    objective: float
    restarts: list[int]


def optima(restarts: "Restarts") -> list[Optimum]:
    """Group the converged restarts by the optimum that they reached, best first."""
    objective, resolution = np.asarray(restarts.objective), np.asarray(restarts.resolution)
    converged = np.flatnonzero(np.asarray(restarts.status) == Status.CONVERGED)
    found: list[Optimum] = []
    for index in converged[np.argsort(-objective[converged], kind="stable")]:
        if not found or found[-1].objective - objective[index] > resolution[index]:
            found.append(Optimum(float(objective[index]), []))
        found[-1].restarts.append(int(index))
    return found


def title(result: "Result") -> str:
    """Say which model was fitted, and by which method."""
    return f"{result.model!r} fitted by {result.method!r}"


def headline(result: "Result") -> list[tuple[str, str]]:
    """List the best fit's status and figures, as pairs of a label and a text."""
    lines = [
        ("status", f"{MEANING[Status(int(result.status))]} ({int(result.n_iter)} iterations)"),
        ("log-likelihood", f"{float(result.log_likelihood):.4f}"),
    ]
    if float(result.objective) != float(result.log_likelihood):
        lines.append(("objective", f"{float(result.objective):.4f}"))
    criteria = f"{result.aic:.2f}, {result.bic:.2f} ({int(result.n_parameters)} free parameters)"
    lines.append(("AIC, BIC", criteria))
    if is_unconfirmed(result):
        lines.append(("not confirmed", "only one restart reached this fit; a better one may exist"))
    return lines


def is_unconfirmed(result: "Result") -> bool:
    """Whether only one restart reached the best optimum, of a model that may have several."""
    found, statuses = optima(result.restarts), np.asarray(result.restarts.status)
    # A race drops the restarts that are on their way to the same optimum as a better one.
    if int(result.status) != Status.CONVERGED or (statuses == Status.PRUNED).any():
        return False
    return len(found[0].restarts) == 1 and getattr(result.model, "default_restarts", 1) > 1


def estimates(result: "Result") -> list[tuple[str, str]]:
    """List the best parameters as pairs of a name and a text, with large arrays abridged."""
    options: Any = {"precision": 4, "threshold": 40, "edgeitems": 2, "max_line_width": 80}
    return [
        (name, np.array2string(np.asarray(value), **options).replace("\n\n", "\n"))
        for name, value in parameters.named(result.params).items()
    ]


def endings(restarts: "Restarts") -> list[tuple[int, str]]:
    """Count the restarts that ended at each optimum and in each kind of failure."""
    found = optima(restarts)
    lines = [
        (len(reached), f"reached {objective:.4f}" + (", the best optimum" if rank == 0 else ""))
        for rank, (objective, reached) in enumerate(found[:_OPTIMA_SHOWN])
    ]
    if rest := found[_OPTIMA_SHOWN:]:
        count = sum(len(optimum.restarts) for optimum in rest)
        lines.append((count, f"reached {len(rest)} more, down to {rest[-1].objective:.4f}"))
    statuses, flaws = np.asarray(restarts.status), np.asarray(restarts.flaws)
    for status in Status:
        ended = statuses == status
        if status == Status.DEGENERATE and ended.any():
            # Count each collapsed restart once, under the first fatal flaw that it has.
            first = np.bincount((flaws[ended] & fatal(restarts.causes)).argmax(axis=1))
            causes = zip(first, restarts.causes, strict=False)
            lines += [(int(count), f"collapsed: {flaw.cause}") for count, flaw in causes if count]
        elif status != Status.CONVERGED and ended.any():
            lines.append((int(ended.sum()), MEANING[status]))
    return lines


def restarts_title(restarts: "Restarts") -> str:
    """Say how many restarts ran, and how many of them were re-seeded."""
    count = f"{len(restarts)} restart{'s' * (len(restarts) != 1)}"
    reseeded = np.count_nonzero(np.asarray(restarts.n_reseeds))
    return f"{count} ({reseeded} re-seeded)" if reseeded else count


def describe(result: "Result") -> str:
    """Describe the best fit, how many restarts reached it, the other optima and the failures."""
    labelled = headline(result) + estimates(result)
    width = max(len(label) for label, _ in labelled) + 4
    lines = [title(result)]
    for label, text in labelled:
        lines.append(f"  {label}".ljust(width) + textwrap.indent(text, " " * width)[width:])
    lines.append(restarts_title(result.restarts))
    digits = len(str(len(result.restarts)))
    lines += [f"  {count:>{digits}} {text}" for count, text in endings(result.restarts)]
    return "\n".join(lines)


def describe_in_html(result: "Result") -> str:
    """Describe a result as `describe` does, in HTML tables."""
    ended = [(str(count), text) for count, text in endings(result.restarts)]
    return (
        markup.paragraph(title(result))
        + markup.table(headline(result) + estimates(result))
        + markup.paragraph(restarts_title(result.restarts))
        + markup.table(ended, right=[0])
    )
