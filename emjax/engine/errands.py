"""What a fit computes once for a restart, and not at every step: its start and its verdict."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from emjax.core.types import Params, PyTree
from emjax.engine import batches, threads
from emjax.engine.job import Job
from emjax.engine.ledger import Block, Ledger
from emjax.engine.programs import Effort, Program, program
from emjax.engine.starts import draw
from emjax.engine.verdict import Verdict, judge

#: A program and its arguments.
Call = tuple[Program, tuple[Any, ...]]


class Errands:
    """Runs programs over the restarts of a ledger on the default device, ``size`` at a time."""

    def __init__(self, job: Job, ledger: Ledger, size: int, effort: Effort) -> None:
        self.job, self.ledger, self.size, self.effort = job, ledger, size, effort
        self._draws = bool(job.problem.fixed) or not job.starts.complete
        self._verdicts: Any = None
        self._judged_at = np.full((job.most_restarts, 4), np.nan)

    def programs(self) -> list[Callable[[], Program]]:
        """For each program that every fit needs, a function that traces it."""
        block = Block(self.ledger, np.zeros(1, np.int32), self.size)
        calls = [self._draw, self._judge] if self._draws else [self._judge]
        return [lambda call=call: call(block)[0] for call in calls]  # type: ignore[misc]

    def starts(self, index: np.ndarray) -> Params:
        """The starting parameters of the restarts ``index``."""
        if not self._draws:
            return self.job.starts.as_given(index, self.ledger.runs.params)
        return self.map(self._draw, index)

    def other_starts(self, index: np.ndarray) -> Params:
        """New starts for the restarts ``index``, for which ``init`` is only a guide."""
        return self.map(functools.partial(self._draw, guided=True), index)

    def verdicts(self, index: np.ndarray) -> Verdict:
        """How the restarts ``index``, of which there is at least one, would be reported now."""
        runs = self.ledger.runs
        # A verdict stands until its restart takes another step or is ended from outside.
        marks = np.stack([runs.n_evaluations, runs.status, runs.n_iter, runs.objective], axis=1)
        if len(stale := index[(marks[index] != self._judged_at[index]).any(axis=1)]):
            found = self.map(self._judge, stale)
            if self._verdicts is None:
                self._verdicts = batches.zeros(batches.entry_shapes(found), self.job.most_restarts)
            batches.scatter(self._verdicts, stale, found)
            self._judged_at[stale] = marks[stale]
        return batches.gather(self._verdicts, index)

    def map(self, call: Callable[[Block], Call], index: np.ndarray) -> PyTree:
        """The outputs, for the restarts ``index``, of what ``call`` makes of each block of them."""

        def prepared(place: np.ndarray) -> Call:
            return call(Block(self.ledger, index[place], self.size))

        def run(place: np.ndarray) -> None:
            batches.scatter(result, place, compiled(*prepared(place)[1]))

        places = batches.cut(np.arange(len(index)), self.size)
        compiled = prepared(places[0])[0]
        result = batches.zeros(batches.entry_shapes(compiled.outputs), len(index))
        threads.perform([functools.partial(run, p) for p in places], compiled.self_contained)
        return result

    def _draw(self, block: Block, guided: bool = False) -> Call:
        job, lanes = self.job, block.lanes.astype(np.int32)
        arguments = job.problem, job.starts.at(lanes), job.key, lanes, self.ledger.n_reseeds[lanes]
        guided &= bool(job.starts.common or job.starts.separate)
        return program(draw, *arguments, effort=self.effort, guided=guided), arguments

    def _judge(self, block: Block) -> Call:
        runs = self.ledger.runs._replace(state=(), memory=())
        arguments = self.job.problem, batches.gather(runs, block.lanes)
        return program(judge, *arguments, effort=self.effort, reorder=self.job.reorder), arguments
