"""Split and merge: moves a component from where there are too many to where there are too few."""

from typing import Any

import jax
import numpy as np

from emjax.core import parameters
from emjax.core.errors import whole_number
from emjax.core.model import Model
from emjax.core.problem import Problem
from emjax.core.types import Key, Params
from emjax.engine import batches
from emjax.engine.compilation import program
from emjax.engine.scheduler import Call, Pool
from emjax.engine.searches.base import Search, prospect, soundness
from emjax.engine.state import Block

# A move is given up after the first of these numbers of E-steps if it has no prospect of
# overtaking its restart's best fit, and after the second if it has not done so.
_GLANCE, _TRIAL = 4, 12


class SplitMerge(Search):
    """Merge two components of a restart and split a third, and keep the fit if it ends higher.

    This is the search of Ueda, Nakano, Ghahramani and Hinton, with moves ranked by the likelihood
    that they promise. A fit with a misplaced component converges slowly, so moves that are plainly
    better are made before it has. A restart's ``history`` and ``n_iter`` are those of its last
    successful move, and ``n_evaluations`` counts all. By default it draws two starts.

    Args:
        candidates: how many moves in a row must fail before a restart ends.
    """

    thinning = True

    def __init__(self, candidates: int = 5) -> None:
        self.candidates = whole_number("candidates", candidates)

    def default_restarts(self, problem: Problem) -> int:
        return 2

    def validate(self, model: Model) -> None:
        if not hasattr(model, "split_merge"):
            raise ValueError(
                "SplitMerge needs a model with components to split and merge, such as a Mixture; "
                f"{type(model).__name__} has no split_merge. Try em.Race()."
            )

    def run(self, pool: Pool) -> None:
        notes = pool.ledger.notes
        while "late" not in notes:
            if "early" not in notes:
                pool.run(notes.setdefault("warm", pool.ledger.runs.n_evaluations + _TRIAL))
            _Climb(pool, "early", self.candidates).run(patience=1, converge=False)
            pool.run()
            if not pool.reseed():
                break
            del notes["warm"], notes["early"]  # A new start needs the early moves as much.
        _Climb(pool, "late", self.candidates).run(patience=self.candidates, converge=True)


class _Climb:
    """A series of moves from where the restarts are now. Its state is a note in the ledger.

    The note holds each restart's ``best`` fit, the ``bar`` that a move must clear, its ``failures``
    in a row, and the E-step count ``deadline`` of a move on trial, which is otherwise zero.
    """

    def __init__(self, pool: Pool, name: str, candidates: int) -> None:
        self.pool, self.ledger, self.candidates = pool, pool.ledger, candidates
        self.everyone = self.ledger.runs.number
        if name not in self.ledger.notes:
            zeros = np.zeros(len(self.everyone), np.int32)
            self.ledger.notes[name] = {
                "best": self.ledger.snapshot(),
                "bar": self._bar(self.everyone),
                "failures": zeros,
                "deadline": zeros.copy(),
                "glanced": np.array(False),
            }
        self.note = self.ledger.notes[name]
        self._moves: Any = None
        self._ranked = np.zeros(len(self.everyone), bool)

    def run(self, patience: int, converge: bool) -> None:
        """Try moves until ``patience`` in a row have failed for each restart."""
        note = self.note
        try:
            while len(trying := np.flatnonzero(note["failures"] < patience)):
                if not note["deadline"].any():
                    self._propose(trying)
                self._try(trying, converge)
        except KeyboardInterrupt:
            behind = soundness(self.pool, self.everyone) <= note["bar"]
            self.ledger.restore(np.flatnonzero(behind), note["best"])
            raise

    def _propose(self, trying: np.ndarray) -> None:
        pool, note = self.pool, self.note

        def call(block: Block) -> Call:
            arguments = pool.job.problem, pool.job.key, block.load().params
            return program(_moves, *arguments, count=self.candidates), arguments

        if len(unranked := trying[~self._ranked[trying]]):
            moves = pool.errands.map(call, unranked)
            if self._moves is None:
                self._moves = batches.zeros(batches.entry_shapes(moves), len(self.everyone))
            batches.scatter(self._moves, unranked, moves)
            self._ranked[unranked] = True
        self.ledger.place(trying, batches.gather(self._moves, (trying, note["failures"][trying])))
        note["deadline"][trying] = self.ledger.runs.n_evaluations[trying] + _GLANCE
        note["glanced"] = np.array(False)

    def _try(self, trying: np.ndarray, converge: bool) -> None:
        """Run the proposed moves, keep those that end higher, and take back the others."""
        pool, ledger, note = self.pool, self.ledger, self.note
        objective, bar = ledger.runs.objective, note["bar"][trying]
        if not note["glanced"]:
            pool.run(note["deadline"])
            hopeful = objective[trying] + prospect(pool, trying) > bar
            note["deadline"][trying[hopeful]] += _TRIAL - _GLANCE
            note["glanced"] = np.array(True)
        pool.run(note["deadline"])
        ledger.restore(trying[~(objective[trying] > bar)], note["best"])
        if converge:
            pool.run()
        better = objective[trying] > bar
        if better.any():
            better &= soundness(pool, trying) > bar
            note["bar"][trying[better]] = self._bar(trying)[better]
        ledger.restore(trying[~better], note["best"])
        note["best"], self._ranked[trying[better]] = ledger.snapshot(), False
        note["failures"][trying] = np.where(better, 0, note["failures"][trying] + 1)
        note["deadline"][:] = 0

    def _bar(self, index: np.ndarray) -> np.ndarray:
        """What would beat the restarts ``index``, even if they ran on."""
        resolution = np.nan_to_num(self.pool.errands.verdicts(index).resolution, posinf=0)
        return soundness(self.pool, index) + np.abs(prospect(self.pool, index)) + resolution


def _moves(problem: Problem, key: Key, params: Params, *, count: int) -> Params:
    """Each restart's parameters after each of its ``count`` most promising moves."""
    model: Any = problem.model

    def held(moved: Params) -> Params:
        return parameters.impose(moved, problem.fixed, model.constraints)

    def of_restart(params: Params) -> Params:
        return jax.vmap(held)(model.split_merge(params, problem.data, key, count))

    return jax.vmap(of_restart)(params)
