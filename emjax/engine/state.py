"""The state of every restart of a fit. It lives on the host, and is all that a checkpoint holds."""

from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.status import Status
from emjax.core.types import Params
from emjax.engine import batches
from emjax.engine.finalize import Assessment
from emjax.engine.loop import RUNNING, Run


class Block(NamedTuple):
    """A copy of some restarts that go to the device together.

    Attributes:
        restarts: their numbers.
        runs: their states. Every block of a fit has the same number of slots, so the restarts are
            repeated to fill it, and what the repeats compute is thrown away.
        stable: whether they take the model's stable path, and not its fast one.
    """

    restarts: np.ndarray
    runs: Run
    stable: bool


class Steps(NamedTuple):
    """Some steps that the restarts of a block have taken.

    Attributes:
        restarts: their numbers.
        before: their states before the steps.
        after: their states after the steps.
        objectives: ``(slots, span)``, with the objective of iteration ``i`` at ``i % span``.
    """

    restarts: np.ndarray
    before: Run
    after: Run
    objectives: np.ndarray


class _Arrays(NamedTuple):
    """Everything that has one entry for each restart, but for the history.

    Attributes:
        runs: what the compiled loop carries.
        n_reseeds: how often each restart has been started anew.
        drawn: whether each has been given its start.
        stable: whether each has moved from the model's fast path to its stable one.
    """

    runs: Any
    n_reseeds: np.ndarray
    drawn: np.ndarray
    stable: np.ndarray


class RestartState:
    """The one owner of the restarts. Others get copies, and ask for changes through its methods.

    Args:
        like: the shapes of one restart's `Run`.
        count: how many restarts there are at first.

    Attributes:
        notes: what a search must remember across a checkpoint, as dicts of arrays.
    """

    def __init__(self, like: Run, count: int) -> None:
        self._like = like
        self._arrays = self._unstarted(np.arange(0))
        self._history = np.zeros((0, 1), numerics.float_dtype())
        self._marked: dict[str, Any] | None = None
        self._assessments: Assessment | None = None
        self._assessed = np.zeros(0, bool)
        self.notes: dict[str, Any] = {}
        self.grow(count)

    # Reading.

    def __len__(self) -> int:
        return len(self._history)

    @property
    def numbers(self) -> np.ndarray:
        """All the restarts."""
        return np.arange(len(self), dtype=np.int32)

    @property
    def objective(self) -> np.ndarray:
        """Each restart's objective at its last good parameters; -inf before its first step."""
        return self._arrays.runs.objective.copy()

    @property
    def status(self) -> np.ndarray:
        """Each restart's `Status`, or `RUNNING`. Only its assessment says if it has collapsed."""
        return self._arrays.runs.status.copy()

    @property
    def n_iter(self) -> np.ndarray:
        """The iterations that each restart has taken since its latest start."""
        return self._arrays.runs.n_iter.copy()

    @property
    def n_evaluations(self) -> np.ndarray:
        """The E-steps that each restart has spent, over all its starts."""
        return self._arrays.runs.n_evaluations.copy()

    @property
    def n_reseeds(self) -> np.ndarray:
        """How often each restart has been started anew."""
        return self._arrays.n_reseeds.copy()

    def running(self) -> np.ndarray:
        """The restarts that have not ended."""
        return np.flatnonzero(self._arrays.runs.status == RUNNING)

    def without_start(self, index: np.ndarray) -> np.ndarray:
        """Those of the restarts ``index`` that wait for starting parameters."""
        return index[~self._arrays.drawn[index]]

    def runs(self, index: np.ndarray) -> Run:
        """The states of the restarts ``index``, less the method's and the stopping rule's parts."""
        return batches.gather(self._arrays.runs._replace(state=(), memory=()), index)

    def block(self, index: np.ndarray, slots: int) -> Block:
        """The restarts ``index``, which must all be on one path, in a block of so many slots."""
        runs = batches.gather(self._arrays.runs, np.resize(index, slots))
        return Block(index, runs, bool(self._arrays.stable[index[0]]))

    def by_path(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the restarts ``index`` that are on the fast path, and those on the stable."""
        stable = self._arrays.stable[index]
        return index[~stable], index[stable]

    def objective_at(self, index: np.ndarray, iteration: np.ndarray) -> np.ndarray:
        """The objective that each of the restarts ``index`` had at its ``iteration``."""
        return self._history[index, iteration]

    def history(self) -> np.ndarray:
        """The objectives by iteration, at the length of the longest. Each repeats its last."""
        runs = self._arrays.runs
        iterations = np.arange(runs.n_iter.max() + 1)
        reached = iterations < runs.n_iter[:, None]
        return np.where(reached, self._history[:, : len(iterations)], runs.objective[:, None])

    # Starting, stepping and ending.

    def grow(self, count: int) -> None:
        """Add restarts that wait for their starts, to make ``count`` in all."""
        added = np.arange(len(self), count, dtype=np.int32)
        self._arrays = batches.join([self._arrays, self._unstarted(added)])
        self._history = np.pad(self._history, [(0, len(added)), (0, 0)])
        self._marked = self._assessments = None
        self._assessed = np.zeros(count, bool)

    def start(self, index: np.ndarray, params: Params) -> None:
        """Start the restarts ``index`` from ``params``. They keep their count of E-steps."""
        self._reset(index)
        runs = self._arrays.runs
        batches.scatter((runs.params, runs.latest), index, (params, params))
        self._arrays.drawn[index] = True

    def reseed(self, index: np.ndarray) -> None:
        """Make the restarts ``index`` wait for new starts, which will differ from their last."""
        self._arrays.n_reseeds[index] += 1
        self._reset(index)

    def reserve(self, iterations: int) -> None:
        """Make room in the history for so many iterations. `record` needs that done first."""
        if iterations >= self._history.shape[1]:
            self._history = np.pad(self._history, [(0, 0), (0, iterations)])

    def record(self, steps: Steps) -> None:
        """Take in the ``steps`` of a block. Threads may do so at once for different blocks."""
        try:
            self._write(steps)
        except KeyboardInterrupt:
            self._write(steps)  # Half a record would be corrupt.
            raise

    def set_status(self, index: np.ndarray, status: int) -> None:
        """End the restarts ``index`` where they are, or with `RUNNING` let them go on."""
        self._arrays.runs.status[index] = status
        self._assessed[index] = False

    def take_fast_path_failures(self) -> np.ndarray:
        """Return the restarts that failed on the fast path, and forget their failed steps.

        Such a step may only show the fast path's rounding. So `Run.latest` goes back to the last
        good parameters, and those decide whether the restart has collapsed.
        """
        runs = self._arrays.runs
        failed = np.isin(runs.status, [Status.NON_FINITE, Status.DECREASED])
        index = np.flatnonzero(failed & ~self._arrays.stable)
        batches.scatter(runs.latest, index, batches.gather(runs.params, index))
        self._assessed[index] = False
        return index

    def resume_on_stable_path(self, index: np.ndarray) -> None:
        """Carry the restarts ``index`` on from their last good parameters, on the stable path."""
        self._arrays.stable[index] = self._arrays.runs.fresh[index] = True
        self.set_status(index, RUNNING)

    # Trying something, and going back if it fails.

    def mark(self) -> None:
        """Remember where every restart is now, for `roll_back`."""
        self._marked = self._pack_restarts()

    def roll_back(self, index: np.ndarray) -> None:
        """Take the restarts ``index`` back to the last `mark`. They keep their two counts."""
        assert self._marked is not None
        runs, history = self._arrays.runs, self._marked["history"]
        marked = parameters.unnamed(self._marked["runs"], runs)
        marked = marked._replace(n_evaluations=runs.n_evaluations)
        batches.scatter(runs, index, batches.gather(marked, index))
        self._arrays.stable[index] = self._marked["careful"][index]
        self._arrays.drawn[index] = self._marked["drawn"][index]
        self.reserve(history.shape[1])
        self._history[index, : history.shape[1]] = history[index]
        self._assessed[index] = False

    # Assessments, each of which is kept until its restart changes.

    def unassessed(self, index: np.ndarray) -> np.ndarray:
        """Those of the restarts ``index`` that have changed since they were last assessed."""
        return index[~self._assessed[index]]

    def keep_assessments(self, index: np.ndarray, assessments: Assessment) -> None:
        """Store the ``assessments`` of the restarts ``index`` as they are now."""
        if self._assessments is None:
            self._assessments = batches.zeros(batches.entry_shapes(assessments), len(self))
        batches.scatter(self._assessments, index, assessments)
        self._assessed[index] = True

    def assessments(self, index: np.ndarray) -> Assessment:
        """The stored assessments of the restarts ``index``."""
        return batches.gather(self._assessments, index)

    # Checkpoints.

    def pack(self) -> dict[str, Any]:
        """A copy of everything, in plain containers. The keys are part of the file format."""
        return self._pack_restarts() | {"notes": self.notes, "marked": self._marked}

    def unpack(self, packed: dict[str, Any]) -> None:
        """Become the state that gave ``packed``."""
        packed = jax.tree.map(np.array, packed)
        runs = parameters.unnamed(packed["runs"], self._like)
        self._arrays = _Arrays(runs, packed["n_reseeds"], packed["drawn"], packed["careful"])
        self._history, self.notes = packed["history"], packed["notes"]
        self._marked, self._assessments = packed["marked"], None
        self._assessed = np.zeros(len(self), bool)

    def _pack_restarts(self) -> dict[str, Any]:
        arrays = jax.tree.map(np.copy, self._arrays)
        return {
            "runs": parameters.named(arrays.runs),
            "history": self.history(),
            "n_reseeds": arrays.n_reseeds,
            "drawn": arrays.drawn,
            "careful": arrays.stable,
        }

    def _unstarted(self, numbers: np.ndarray) -> _Arrays:
        count = len(numbers)
        runs = batches.zeros(self._like, count)
        runs.number[:] = numbers
        _make_fresh(runs, np.arange(count))
        return _Arrays(
            runs, np.zeros(count, np.int32), np.zeros(count, bool), np.zeros(count, bool)
        )

    def _reset(self, index: np.ndarray) -> None:
        _make_fresh(self._arrays.runs, index)
        self._arrays.drawn[index] = self._arrays.stable[index] = self._assessed[index] = False

    def _write(self, steps: Steps) -> None:
        restarts, before, after, objectives = steps
        count = len(restarts)
        first, last = before.n_iter[:count, None], after.n_iter[:count, None]
        iterations = first + np.arange(int((last - first).max()) + 1)
        # A fresh restart evaluates the point that it is at, so its first iteration is new too.
        is_new = (iterations <= last) & ((iterations > first) | before.fresh[:count, None])
        slot, iteration = np.nonzero(is_new)[0], iterations[is_new]
        self._history[restarts[slot], iteration] = objectives[slot, iteration % objectives.shape[1]]
        batches.scatter(self._arrays.runs, restarts, after)
        self._assessed[restarts] = False


def _make_fresh(runs: Any, index: np.ndarray) -> None:
    """Change the host arrays ``runs`` so that the restarts ``index`` have taken no step."""
    runs.fresh[index], runs.status[index], runs.n_iter[index] = True, RUNNING, 0
    runs.objective[index] = runs.log_likelihood[index] = -np.inf
