"""Split and merge: moves a component from where there are too many to where there are too few."""

from typing import cast

import jax
import numpy as np

from emjax.core import parameters
from emjax.core.errors import whole_number
from emjax.core.model import Model
from emjax.core.numerics.chunks import vmap_restarts
from emjax.core.problem import Problem
from emjax.core.protocols import Splittable
from emjax.core.types import Key, Params
from emjax.engine import batches
from emjax.engine.scheduler import Scheduler
from emjax.engine.searches.base import Search, predicted_gain, valid_objectives
from emjax.engine.state import RestartState

# A move is given up after this many E-steps if it is not predicted to overtake its restart's best.
_SHORT_TRIAL = 4
# It is given up after this many if it has not overtaken that.
_FULL_TRIAL = 12


class SplitMerge(Search):
    """Merge two components of a restart and split a third, and keep the fit if it ends higher.

    Moves are ranked by the likelihood that they promise. A fit with a misplaced component
    converges slowly, so moves that are plainly better are made before it has. A restart's
    ``history`` and ``n_iter`` are those of its last successful move, and ``n_evaluations`` counts
    all. By default it draws two starts.

    Args:
        candidates: how many moves in a row must fail before a restart ends.

    Example:
        >>> import emjax as em
        >>> model, x = em.Mixture(em.Gaussian(), 3), em.datasets.load("galaxies")
        >>> result = em.fit(model, x, search=em.SplitMerge())
        >>> round(float(result.log_likelihood), 1)
        -769.6

    References:
        Ueda, Nakano, Ghahramani and Hinton (2000). SMEM algorithm for mixture models. Neural
        Computation 12.
    """

    few_run = True

    def __init__(self, candidates: int = 5) -> None:
        self.candidates = whole_number("candidates", candidates)

    def default_restarts(self, problem: Problem) -> int:
        return 2

    def validate(self, model: Model) -> None:
        if not isinstance(model, Splittable):
            raise ValueError(
                "SplitMerge needs a model with components to split and merge, such as a Mixture "
                f"of rows; {type(model).__name__} has no split_merge. Try em.Race()."
            )

    def run(self, scheduler: Scheduler, state: RestartState) -> None:
        # Early moves are made before the restarts have converged, and late ones after.
        notes = state.notes
        while "late" not in notes:
            if "early" not in notes:
                scheduler.run(notes.setdefault("warm", state.n_evaluations + _FULL_TRIAL))
            _Moves(scheduler, state, "early", self.candidates).run(patience=1, converge=False)
            scheduler.run()
            if not scheduler.reseed_collapsed():
                break
            del notes["warm"], notes["early"]  # A new start needs the early moves as much.
        late = _Moves(scheduler, state, "late", self.candidates)
        late.run(patience=self.candidates, converge=True)

    def trials_behind(self, scheduler: Scheduler, state: RestartState) -> np.ndarray:
        note = state.notes.get("late", state.notes.get("early"))
        if note is None or not len(on_trial := np.flatnonzero(note["deadline"])):
            return np.arange(0)
        return on_trial[valid_objectives(scheduler, state, on_trial) <= note["target"][on_trial]]


class _Moves:
    """A series of moves from where the restarts are now, whose best fits the state has marked.

    Its note in the state has, for each restart, the ``target`` that a move must beat, the number of
    ``failures`` in a row, and the ``deadline`` in E-steps of a move on trial, or else zero.
    ``extended`` says whether the moves on trial have had their short trial.
    """

    def __init__(
        self, scheduler: Scheduler, state: RestartState, name: str, candidates: int
    ) -> None:
        self.scheduler, self.state, self.candidates = scheduler, state, candidates
        if name not in state.notes:
            state.mark()
            state.notes[name] = {
                "target": self._targets(state.numbers),
                "failures": np.zeros(len(state), np.int32),
                "deadline": np.zeros(len(state), np.int32),
                "extended": np.array(False),
            }
        self.note = state.notes[name]
        self._ranked_moves: Params = None
        self._is_ranked = np.zeros(len(state), bool)

    def run(self, patience: int, converge: bool) -> None:
        """Try moves until ``patience`` in a row have failed for each restart."""
        while len(trying := np.flatnonzero(self.note["failures"] < patience)):
            if not self.note["deadline"].any():
                self._start_moves(trying)
            self._run_moves(trying, converge)

    def _start_moves(self, trying: np.ndarray) -> None:
        """Start each of the restarts ``trying`` from its best move that has not failed yet."""
        note, state = self.note, self.state
        if len(unranked := trying[~self._is_ranked[trying]]):
            moves = self.scheduler.apply(_best_moves, unranked, count=self.candidates)
            if self._ranked_moves is None:
                self._ranked_moves = batches.zeros_like(moves, len(state))
            batches.scatter(self._ranked_moves, unranked, moves)
            self._is_ranked[unranked] = True
        note["deadline"][trying] = state.n_evaluations[trying] + _SHORT_TRIAL
        note["extended"] = np.array(False)
        state.start(trying, batches.gather(self._ranked_moves, (trying, note["failures"][trying])))

    def _run_moves(self, trying: np.ndarray, converge: bool) -> None:
        """Run the moves on trial, keep those that end higher, and take back the others."""
        scheduler, state, note = self.scheduler, self.state, self.note
        target = note["target"][trying]
        if not note["extended"]:
            scheduler.run(note["deadline"])
            hopeful = state.objective[trying] + predicted_gain(state, trying) > target
            note["deadline"][trying[hopeful]] += _FULL_TRIAL - _SHORT_TRIAL
            note["extended"] = np.array(True)
        scheduler.run(note["deadline"])
        state.roll_back(trying[~(state.objective[trying] > target)])
        if converge:
            scheduler.run()
        better = state.objective[trying] > target
        if better.any():
            better &= valid_objectives(scheduler, state, trying) > target
            note["target"][trying[better]] = self._targets(trying)[better]
        state.roll_back(trying[~better])
        state.mark()
        self._is_ranked[trying[better]] = False
        note["failures"][trying] = np.where(better, 0, note["failures"][trying] + 1)
        note["deadline"][:] = 0

    def _targets(self, index: np.ndarray) -> np.ndarray:
        """The objectives that would beat the restarts ``index``, even if those ran on."""
        resolution = np.nan_to_num(self.scheduler.assess(index).resolution, posinf=0)
        gain = np.abs(predicted_gain(self.state, index))
        return valid_objectives(self.scheduler, self.state, index) + gain + resolution


def _best_moves(problem: Problem, key: Key, params: Params, *, count: int) -> Params:
    """Each restart's parameters after each of its ``count`` most promising moves."""

    def with_fixed(moved: Params) -> Params:
        return parameters.impose(moved, problem.fixed, problem.model.constraints)

    def of_restart(params: Params) -> Params:
        moves = cast(Splittable, problem.model).split_merge(params, problem.data, key, count)
        return jax.vmap(with_fixed)(moves)

    return vmap_restarts(of_restart)(params)
