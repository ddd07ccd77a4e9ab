"""Schedules the restarts of a fit: a block at a time, and only those that are still running."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax.core.model import template
from emjax.core.result import Result
from emjax.core.shapes import shapes_of
from emjax.core.status import Status
from emjax.engine import batches, limits, loop, threads
from emjax.engine.errands import Errands
from emjax.engine.executors.local import SPAN, Executor
from emjax.engine.job import Job
from emjax.engine.ledger import Block, Ledger
from emjax.engine.loop import RUNNING
from emjax.engine.programs import Effort
from emjax.engine.verdict import assemble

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
        shapes = template(job.problem.model, job.problem.data)
        limits.check_fits(4 * batches.size_of(shapes))
        one = shapes_of(loop.begin, job.problem, job.method, job.rule, job.key, shapes)
        limits.check_restarts(job.restarts, 2 * batches.size_of(one) + 16 * min(job.max_iter, SPAN))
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
            if self._lanes == 1 or not limits.is_out_of_memory(error):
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
        most = self.executor.agree(lambda: max(size * limits.block_budget() // max(needed, 1), 1))
        if most < size:
            self._compile(most, min(most, lanes))
        else:
            limits.check_fits(needed)
