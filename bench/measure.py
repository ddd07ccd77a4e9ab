"""How every suite of the benchmark times its contenders and reports on them."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

# The columns that hold targets. The benchmark prints them, and the manual leaves them out.
_TARGETS = ("case", "bar", "holds")


class Timing(NamedTuple):
    """A contender's first call, its best later call (in seconds), and what that returned."""

    first: float
    warm: float
    value: Any


class Table(NamedTuple):
    """Some figures for the manual, which shows them between markers that bear ``name``."""

    name: str
    columns: list[str]
    rows: list[list[str]]

    def without_targets(self) -> "Table":
        """The table with its measurements only."""
        kept = [i for i, column in enumerate(self.columns) if column not in _TARGETS]
        columns, *rows = ([line[i] for i in kept] for line in [self.columns, *self.rows])
        return Table(self.name, columns, rows)

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until the result of ``function`` is ready, and that result."""
    started = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - started, value


def interleave(contenders: dict[str, Callable[[], Any]], rounds: int = 3) -> dict[str, Timing]:
    """Call each contender once cold, then all in turn ``rounds`` times, and keep the best."""
    first = {name: timed(function)[0] for name, function in contenders.items()}
    runs: dict[str, list[tuple[float, Any]]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            # Idle BLAS and OpenMP threads spin for a moment, at the next contender's expense.
            time.sleep(0.05)
            runs[name].append(timed(function))
    return {name: Timing(first[name], *min(runs[name], key=lambda run: run[0])) for name in runs}


def verdict(holds: bool) -> str:
    """How a table says whether a bar holds."""
    return "yes" if holds else "**no**"
