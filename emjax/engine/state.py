"""The host's record of every restart of a fit: all that a checkpoint has to hold."""

from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.status import Status
from emjax.core.types import Params
from emjax.engine.batches import entry_shapes, gather, join, scatter, zeros
from emjax.engine.loop import RUNNING, Run


class Ledger:
    """The restarts, in NumPy arrays with a leading axis ``r``.

    Attributes:
        runs: their states, as a `Run`.
        history: their objectives by iteration, valid up to ``runs.n_iter``.
        n_reseeds: how often each has collapsed and begun anew.
        drawn: whether each has been given its start.
        careful: whether each has left the model's shortcut.
        notes: whatever a search must remember, as pytrees of arrays.
    """

    def __init__(self, one: Run, count: int) -> None:
        self.runs: Any = zeros(one, count)._replace(number=np.arange(count, dtype=np.int32))
        self.history = np.zeros((count, 1), numerics.float_dtype())
        self.n_reseeds = np.zeros(count, np.int32)
        self.drawn, self.careful = np.zeros(count, bool), np.zeros(count, bool)
        self.notes: dict[str, Any] = {}
        self.reset(np.arange(count))

    def __len__(self) -> int:
        return len(self.drawn)

    def grow(self, count: int) -> None:
        """Add restarts that wait for their starts, to make ``count`` in all."""
        old, arrays = len(self), (self.runs, self.history, self.n_reseeds, self.drawn, self.careful)
        more = Ledger(entry_shapes(self.runs), count - old)
        more.runs.number[:] += old
        more.history = np.zeros((len(more), self.history.shape[1]), self.history.dtype)
        added = more.runs, more.history, more.n_reseeds, more.drawn, more.careful
        self.runs, self.history, self.n_reseeds, self.drawn, self.careful = join([arrays, added])

    def running(self) -> np.ndarray:
        """The restarts that have not ended."""
        return np.flatnonzero(self.runs.status == RUNNING)

    def reset(self, index: np.ndarray) -> None:
        """Make the restarts ``index`` wait for new starts. They keep their count of E-steps."""
        runs = self.runs
        runs.fresh[index], runs.status[index], runs.n_iter[index] = True, RUNNING, 0
        runs.objective[index] = runs.log_likelihood[index] = -np.inf
        self.drawn[index] = self.careful[index] = False

    def place(self, index: np.ndarray, params: Params) -> None:
        """Start the restarts ``index`` anew from ``params``."""
        self.reset(index)
        scatter((self.runs.params, self.runs.latest), index, (params, params))
        self.drawn[index] = True

    def end(self, index: np.ndarray, status: Status) -> None:
        """End the restarts ``index`` where they are."""
        self.runs.status[index] = status

    def doubt_shortcut(self) -> np.ndarray:
        """The restarts that failed on the shortcut, rid of the point that it led them to."""
        runs = self.runs
        failed = np.isin(runs.status, [Status.NON_FINITE, Status.DECREASED])
        index = np.flatnonzero(failed & ~self.careful)
        scatter(runs.latest, index, gather(runs.params, index))
        return index

    def resume_carefully(self, index: np.ndarray) -> None:
        """Carry the restarts ``index`` on from their last good points, without the shortcut."""
        self.careful[index] = self.runs.fresh[index] = True
        self.runs.status[index] = RUNNING

    def snapshot(self) -> dict[str, Any]:
        """A copy of all the restarts, for `restore`."""
        leaves = jax.tree.leaves((self.runs, self.careful))
        return {"leaves": [leaf.copy() for leaf in leaves], "history": self.padded_history()}

    def restore(self, index: np.ndarray, snapshot: dict[str, Any]) -> None:
        """Take the restarts ``index`` back to a snapshot. They keep their count of E-steps."""
        spent = self.runs.n_evaluations.copy()
        scatter((self.runs, self.careful), index, gather(snapshot["leaves"], index))
        np.copyto(self.runs.n_evaluations, spent)
        self.reserve(snapshot["history"].shape[1])
        self.history[index, : snapshot["history"].shape[1]] = snapshot["history"][index]

    def pack(self) -> dict[str, Any]:
        """Everything, in plain containers."""
        return vars(self) | {"runs": parameters.named(self.runs), "history": self.padded_history()}

    def unpack(self, packed: dict[str, Any]) -> None:
        """Become the ledger of the same job that gave ``packed``."""
        packed = jax.tree.map(np.array, {name: packed[name] for name in vars(self)})
        vars(self).update(packed, runs=parameters.unnamed(packed["runs"], self.runs))

    def reserve(self, iterations: int) -> None:
        """Make room in the history for so many iterations."""
        if iterations >= self.history.shape[1]:
            self.history = np.pad(self.history, [(0, 0), (0, iterations)])

    def padded_history(self) -> np.ndarray:
        """The histories at the length of the longest, each repeating its last value."""
        steps = np.arange(self.runs.n_iter.max() + 1)
        reached = steps < self.runs.n_iter[:, None]
        return np.where(reached, self.history[:, : len(steps)], self.runs.objective[:, None])


class Block(NamedTuple):
    """Some restarts of a ledger that go to the device together, repeated to fill ``size``."""

    ledger: Ledger
    restarts: np.ndarray
    size: int

    @property
    def lanes(self) -> np.ndarray:
        """The restart in each place of the block. What the repeats compute is thrown away."""
        return np.resize(self.restarts, self.size)

    @property
    def careful(self) -> bool:
        """Whether these restarts have left the model's shortcut."""
        return bool(self.ledger.careful[self.restarts[0]])

    @property
    def running(self) -> bool:
        """Whether any has yet to end."""
        return bool((self.ledger.runs.status[self.restarts] == RUNNING).any())

    def load(self) -> Run:
        """Their states."""
        return gather(self.ledger.runs, self.lanes)

    def store(self, before: Run, after: Run, trace: np.ndarray) -> None:
        """Record the steps from ``before`` to ``after``, given the ring of their objectives."""
        try:
            self._write(before, after, trace)
        except KeyboardInterrupt:
            self._write(before, after, trace)  # Half a record would be corrupt.
            raise

    def _write(self, before: Run, after: Run, trace: np.ndarray) -> None:
        count = len(self.restarts)
        first, last = before.n_iter[:count, None], after.n_iter[:count, None]
        steps = first + np.arange(int((last - first).max()) + 1)
        new = (steps <= last) & ((steps > first) | before.fresh[:count, None])
        lane, steps = np.nonzero(new)[0], steps[new]
        self.ledger.history[self.restarts[lane], steps] = trace[lane, steps % trace.shape[1]]
        scatter(self.ledger.runs, self.restarts, after)
