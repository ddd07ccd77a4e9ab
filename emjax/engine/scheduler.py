"""Schedules the restarts of a fit: a block at a time, and only those that are still running."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax.core.model import parameter_shapes
from emjax.core.numerics.shapes import shapes_of
from emjax.core.result import Result
from emjax.core.status import Status
from emjax.core.types import Params, PyTree
from emjax.engine import batches, loop, memory, threads
from emjax.engine.compilation import Effort, Program, program
from emjax.engine.executors.local import SPAN, Executor
from emjax.engine.finalize import Verdict, assemble, judge
from emjax.engine.loop import RUNNING
from emjax.engine.options import Job
from emjax.engine.starts import draw
from emjax.engine.state import Block, Ledger

# What a fit computes once for a restart, and not at every step: its start and its verdict.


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


#: How often a restart may start anew.
RESEEDS = 2
# Very many restarts are finished a few thousand at a time, so that an interrupted fit has some.
_RESTARTS_IN_FLIGHT = 4096
# Bytes of data that a round may pass over, all restarts together: some seconds of work.
_ROUND_BYTES = 2**31


class Pool:
    """The restarts of a job. A search decides which of them run, and for how long.

    What a round does depends only on the ledger, never on the clock, so a fit is reproducible and
    one that resumes from a checkpoint ends as an unbroken one does.

    Attributes:
        ledger: the state of every restart.
        errands: draws their starts and judges them.
        on_round: called with the pool after every round.
    """

    def __init__(self, job: Job, executor: Executor) -> None:
        self.job, self.executor = job, executor
        self.on_round: list[Callable[[Pool], None]] = []
        executor.open(job)
        shapes = parameter_shapes(job.problem.model, job.problem.data)
        memory.check_fits(4 * batches.size_of(shapes))
        one = shapes_of(loop.begin, job.problem, job.method, job.rule, job.key, shapes)
        memory.check_restarts(job.restarts, 2 * batches.size_of(one) + 16 * min(job.max_iter, SPAN))
        self.ledger = Ledger(one, job.restarts)

    def compile(self, *, thinning: bool = False) -> None:
        """Build the programs. Whatever can refuse the fit should have its say before this.

        ``thinning`` says that most steps will be taken by a few of the restarts.
        """
        size = self.executor.preferred_block()
        self._compile(size, self.executor.narrowed(size, 4) if thinning else size)

    def finish(self) -> None:
        """Run every restart to its end, re-seeding those that collapse."""
        self.run()
        while self.reseed():
            self.run()

    def run(self, evaluations: Any = np.inf) -> None:
        """Run restarts until they end, or have spent ``evaluations`` E-steps (one for each)."""
        while True:
            runs = self.ledger.runs
            left = evaluations - runs.n_evaluations
            index = np.flatnonzero((runs.status == RUNNING) & (left > 0))[:_RESTARTS_IN_FLIGHT]
            if not len(index):
                return
            # Short rounds drop ended restarts promptly; long ones spare the host's overhead.
            repacks = len(self.blocks(index)) > 1 and self.job.rule.tol > 0
            ticks = max(runs.n_iter[index].min() // 2, 16) if repacks else SPAN
            affordable = max(_ROUND_BYTES // self.executor.data_bytes // len(index), 1)
            self._round(index, int(np.min([ticks, SPAN, affordable, left[index].min()])))

    def reseed(self) -> bool:
        """Give new starts to restarts that ended in a collapse. Says whether there were any."""
        ledger = self.ledger
        ended = ~np.isin(ledger.runs.status, [RUNNING, Status.PRUNED])
        again = self._due_a_new_start(np.flatnonzero(ended))
        ledger.n_reseeds[again] += 1
        ledger.reset(again)
        return len(again) > 0

    def result(self) -> Result:
        """The result, with arrays still on the host."""
        job, ledger, runs = self.job, self.ledger, self.ledger.runs
        verdicts: Any = self.errands.verdicts(runs.number)
        # What was never evaluated cannot have collapsed.
        unseen = runs.n_evaluations == 0
        verdicts.status[unseen], verdicts.flaws[unseen] = runs.status[unseen], False
        if not job.method.reports_likelihood:
            scores = self.executor.score([b.load().params for b in self.blocks(runs.number)])
            runs = runs._replace(log_likelihood=np.concatenate(scores)[: len(ledger)])
        result = assemble(job, runs, verdicts, ledger.padded_history(), ledger.n_reseeds)
        return result.replace(history=result.history[: int(result.n_iter) + 1])

    def blocks(self, index: Any, *, careful: bool = False) -> list[Block]:
        """The restarts ``index``, in blocks of one size, since each size costs a compilation."""
        # Few restarts leave the shortcut, and those share no work that would reward a crowd.
        size = self.executor.narrowed(self._lanes, 2) if careful else self._lanes
        size *= self.executor.copies
        return [Block(self.ledger, piece, size) for piece in batches.cut(index, size)]

    def _due_a_new_start(self, index: np.ndarray) -> np.ndarray:
        """Those of the ended restarts ``index`` that have collapsed and may begin anew."""
        index = index[self.ledger.n_reseeds[index] < RESEEDS]
        if self.job.starts.complete or not len(index):
            return index[:0]
        return index[self.errands.verdicts(index).status == Status.DEGENERATE]

    def _round(self, index: np.ndarray, ticks: int) -> None:
        ledger = self.ledger
        if len(undrawn := index[~ledger.drawn[index]]):
            ledger.place(undrawn, self.errands.starts(undrawn))
        ledger.reserve(ledger.runs.n_iter[index].max() + ticks)
        careful = ledger.careful[index]
        try:
            self.executor.advance(
                self.blocks(index[~careful]) + self.blocks(index[careful], careful=True), ticks
            )
        except jax.errors.JaxRuntimeError as error:
            if self._lanes == 1 or not memory.is_out_of_memory(error):
                raise
            self._compile(self._lanes // 2, self._lanes // 2)
        if self.executor.problems[False] is not self.executor.problems[True]:
            # The careful program is slow and has to be compiled, which a collapse is not worth.
            failed = ledger.doubt_shortcut()
            ledger.resume_carefully(np.setdiff1d(failed, self._due_a_new_start(failed)))
        for callback in self.on_round:
            callback(self)

    def _compile(self, size: int, lanes: int) -> None:
        """Compile for ``size`` restarts an errand and ``lanes`` a device, or fewer to fit."""
        # Starts and verdicts are computed once a restart, so their speed matters less.
        effort = Effort.LEAST if self.executor.small else Effort.SOME
        self.errands, self._lanes = Errands(self.job, self.ledger, size, effort), lanes
        block, programs = self.blocks(np.zeros(1, np.int32))[0], []
        for trace in (lambda: self.executor.main_program(block), *self.errands.programs()):
            programs.append(trace())
            threads.start(programs[-1].compile)  # Each compiles while the next is traced.
        needed = max(compiled.working_memory for compiled in programs)
        most = self.executor.agree(lambda: max(size * memory.block_budget() // max(needed, 1), 1))
        if most < size:
            self._compile(most, min(most, lanes))
        else:
            memory.check_fits(needed)
