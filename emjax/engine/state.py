"""The state of every restart of a fit, which is all that a checkpoint holds."""

from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.status import Status
from emjax.core.types import HostArray, Params
from emjax.engine import batches
from emjax.engine.finalize import Assessment
from emjax.engine.loop import RUNNING, Run
from emjax.engine.runs import RunStore, Summary


class Block(NamedTuple):
    """Some restarts that are stepped together.

    Attributes:
        restarts: their numbers.
        runs: their states: NumPy arrays, or the device's arrays that their last steps returned.
            Blocks come in few sizes, so the restarts are repeated to fill the slots, and what the
            repeats compute is thrown away.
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
        after: their states after the steps, which may be on the device.
        objectives: ``(slots, span)``, with the objective of iteration ``i`` at ``i % span``.
            None after a single step, whose objective is in ``after``.
    """

    restarts: np.ndarray
    before: Run
    after: Run
    objectives: HostArray | None


class RestartState:
    """The one owner of the restarts. Others get copies, and ask for changes through its methods.

    Args:
        like: the shapes of one restart's `Run`.
        count: how many restarts there are at first.

    Attributes:
        notes: what a search must remember across a checkpoint, as dicts of arrays.
        packing: the restarts of each block of the last round.
    """

    def __init__(self, like: Run, count: int) -> None:
        self._like = like
        self._runs = RunStore(self._unstarted(np.arange(count)))
        self._history = np.zeros((count, 1), numerics.float_dtype())
        self._n_reseeds = np.zeros(count, np.int32)
        self._drawn = np.zeros(count, bool)  # Whether each restart has been given its start.
        self._stable = np.zeros(count, bool)
        self._marked: dict[str, Any] | None = None
        self._assessments: Assessment | None = None
        self._assessed = np.zeros(count, bool)
        self.notes: dict[str, Any] = {}
        self.packing: list[np.ndarray] = []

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
        return self._runs.summary.objective.copy()

    @property
    def status(self) -> np.ndarray:
        """Each restart's `Status`, or `RUNNING`. Only its assessment says if it has collapsed."""
        return self._runs.summary.status.copy()

    @property
    def n_iter(self) -> np.ndarray:
        """The iterations that each restart has taken since its latest start."""
        return self._runs.summary.n_iter.copy()

    @property
    def n_evaluations(self) -> np.ndarray:
        """The E-steps that each restart has spent, over all its starts."""
        return self._runs.summary.n_evaluations.copy()

    @property
    def n_reseeds(self) -> np.ndarray:
        """How often each restart has been started anew."""
        return self._n_reseeds.copy()

    @property
    def stable(self) -> np.ndarray:
        """Whether each restart has moved from the model's fast path to its stable one."""
        return self._stable.copy()

    def running(self) -> np.ndarray:
        """The restarts that have not ended."""
        return np.flatnonzero(self._runs.summary.status == RUNNING)

    def without_start(self, index: np.ndarray) -> np.ndarray:
        """Those of the restarts ``index`` that wait for starting parameters."""
        return index[~self._drawn[index]]

    def runs(self, index: np.ndarray) -> Run:
        """The states of the restarts ``index``, less the method's and the stopping rule's parts."""
        return batches.gather(self._runs.read(index)._replace(state=(), memory=()), index)

    def block(self, index: np.ndarray, slots: int) -> Block:
        """The restarts ``index``, which must all be on one path, in a block of so many slots."""
        return Block(index, self._runs.block(index, slots), bool(self._stable[index[0]]))

    def objective_at(self, index: np.ndarray, iteration: np.ndarray) -> np.ndarray:
        """The objective that each of the restarts ``index`` had at its ``iteration``."""
        return self._history[index, iteration]

    def history(self) -> np.ndarray:
        """The objectives by iteration, at the length of the longest. Each repeats its last."""
        runs = self._runs.summary
        iterations = np.arange(runs.n_iter.max() + 1)
        reached = iterations < runs.n_iter[:, None]
        return np.where(reached, self._history[:, : len(iterations)], runs.objective[:, None])

    # Starting, stepping and ending.

    def grow(self, count: int) -> None:
        """Add restarts that wait for their starts, to make ``count`` in all."""
        added = np.arange(len(self), count)
        runs = batches.join([self._runs.read(self.numbers), self._unstarted(added)])
        others = self._history, self._n_reseeds, self._drawn, self._stable
        others = batches.join([others, batches.zeros_like(others, len(added))])
        self._runs = RunStore(runs)
        self._history, self._n_reseeds, self._drawn, self._stable = others
        self._marked = self._assessments = None
        self._assessed = np.zeros(count, bool)

    def start(self, index: np.ndarray, params: Params) -> None:
        """Start the restarts ``index`` from ``params``. They keep their count of E-steps."""
        self._reset(index)
        runs = self._runs.edit(index)
        batches.scatter((runs.params, runs.latest), index, (params, params))
        self._drawn[index] = True

    def reseed(self, index: np.ndarray) -> None:
        """Make the restarts ``index`` wait for new starts, which will differ from their last."""
        self._n_reseeds[index] += 1
        self._reset(index)

    def reserve(self, iterations: int) -> None:
        """Make room in the history for so many iterations. `record` needs that done first."""
        if iterations >= self._history.shape[1]:
            room = np.zeros((len(self), iterations), self._history.dtype)
            self._history = np.concatenate([self._history, room], axis=1)

    def record(self, steps: Steps) -> None:
        """Take in the ``steps`` of a block. Threads may do so at once for different blocks."""
        try:
            self._write(steps)
        except KeyboardInterrupt:
            self._write(steps)  # Half a record would be corrupt.
            raise

    def move_to_host(self, index: np.ndarray) -> None:
        """Free the device's memory of the blocks that hold the restarts ``index``."""
        self._runs.edit(index)

    def set_status(self, index: np.ndarray, status: int) -> None:
        """End the restarts ``index`` where they are, or with `RUNNING` let them go on."""
        self._runs.edit(index).status[index] = status
        self._assessed[index] = False

    def take_fast_path_failures(self, index: np.ndarray) -> np.ndarray:
        """Return those of ``index`` that failed on the fast path, and forget their failed steps.

        Such a step may only show the fast path's rounding. So `Run.latest` goes back to the last
        good parameters, and those decide whether the restart has collapsed.
        """
        status = self._runs.summary.status[index]
        failed = (status == Status.NON_FINITE) | (status == Status.DECREASED)
        if len(index := index[failed & ~self._stable[index]]):
            runs = self._runs.edit(index)
            batches.scatter(runs.latest, index, batches.gather(runs.params, index))
            self._assessed[index] = False
        return index

    def resume_on_stable_path(self, index: np.ndarray) -> None:
        """Carry the restarts ``index`` on from their last good parameters, on the stable path."""
        self._stable[index] = self._runs.edit(index).fresh[index] = True
        self.set_status(index, RUNNING)

    # Trying something, and going back if it fails.

    def mark(self) -> None:
        """Remember where every restart is now, for `roll_back`."""
        self._marked = self._pack_restarts()

    def roll_back(self, index: np.ndarray) -> None:
        """Take the restarts ``index`` back to the last `mark`. They keep their two counts."""
        assert self._marked is not None
        runs, history = self._runs.edit(index), self._marked["history"]
        marked = parameters.unnamed(self._marked["runs"], runs)
        marked = marked._replace(n_evaluations=runs.n_evaluations)
        batches.scatter(runs, index, batches.gather(marked, index))
        self._stable[index] = self._marked["careful"][index]
        self._drawn[index] = self._marked["drawn"][index]
        self.reserve(history.shape[1])
        self._history[index, : history.shape[1]] = history[index]
        self._assessed[index] = False

    def rolled_back(self, index: np.ndarray) -> "RestartState":
        """A copy of the state, in which the restarts ``index`` are back at the last `mark`."""
        copy = RestartState(self._like, 0)
        copy.unpack(self.pack())
        copy.roll_back(index)
        return copy

    # Assessments, each of which is kept until its restart changes.

    def unassessed(self, index: np.ndarray) -> np.ndarray:
        """Those of the restarts ``index`` that have changed since they were last assessed."""
        return index[~self._assessed[index]]

    def keep_assessments(self, index: np.ndarray, assessments: Assessment) -> None:
        """Store the ``assessments`` of the restarts ``index`` as they are now."""
        if self._assessments is None:
            self._assessments = batches.zeros_like(assessments, len(self))
        batches.scatter(self._assessments, index, assessments)
        self._assessed[index] = True

    def assessments(self, index: np.ndarray) -> Assessment:
        """The stored assessments of the restarts ``index``."""
        return batches.gather(self._assessments, index)

    # Checkpoints.

    def pack(self) -> dict[str, Any]:
        """A copy of everything, in plain containers. The keys are part of the file format."""
        search = {"notes": jax.tree.map(np.array, self.notes), "marked": self._marked}
        return self._pack_restarts() | search | {"packing": self.packing}

    def unpack(self, packed: dict[str, Any]) -> None:
        """Become the state that gave ``packed``."""
        packed = jax.tree.map(np.array, packed)
        self._runs = RunStore(parameters.unnamed(packed["runs"], self._like))
        self._n_reseeds, self.packing = packed["n_reseeds"], packed.get("packing", [])
        self._drawn, self._stable = packed["drawn"], packed["careful"]
        self._history, self.notes = packed["history"], packed["notes"]
        self._marked, self._assessments = packed["marked"], None
        self._assessed = np.zeros(len(self), bool)

    def _pack_restarts(self) -> dict[str, Any]:
        return {
            "runs": parameters.named(jax.tree.map(np.copy, self._runs.read(self.numbers))),
            "history": self.history(),
            "n_reseeds": self._n_reseeds.copy(),
            "drawn": self._drawn.copy(),
            "careful": self._stable.copy(),
        }

    def _unstarted(self, numbers: np.ndarray) -> Run:
        runs = batches.zeros(self._like, len(numbers))
        runs.number[:] = numbers
        _make_fresh(runs, np.arange(len(numbers)))
        return runs

    def _reset(self, index: np.ndarray) -> None:
        _make_fresh(self._runs.edit(index), index)
        self._drawn[index] = self._stable[index] = self._assessed[index] = False

    def _write(self, steps: Steps) -> None:
        restarts, count = steps.restarts, len(steps.restarts)
        before, after = Summary.of(steps.before), Summary.of(steps.after)
        objectives = np.asarray(
            after.objective[:, None] if steps.objectives is None else steps.objectives
        )
        first, last = before.n_iter[:count, None], after.n_iter[:count, None]
        iterations = first + np.arange(int((last - first).max()) + 1)
        # A fresh restart evaluates the point that it is at, so its first iteration is new too.
        is_new = (iterations <= last) & ((iterations > first) | before.fresh[:count, None])
        slot, iteration = np.nonzero(is_new)[0], iterations[is_new]
        self._history[restarts[slot], iteration] = objectives[slot, iteration % objectives.shape[1]]
        self._runs.keep(restarts, steps.after, after)
        self._assessed[restarts] = False


def _make_fresh(runs: Any, index: np.ndarray) -> None:
    """Change the host arrays ``runs`` so that the restarts ``index`` have taken no step."""
    runs.fresh[index], runs.status[index], runs.n_iter[index] = True, RUNNING, 0
    runs.objective[index] = runs.log_likelihood[index] = -np.inf
