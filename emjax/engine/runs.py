"""Keeps each restart's `Run` on the device that steps it, and on the host only when needed."""

from typing import Any, NamedTuple

import numpy as np

from emjax.engine import batches
from emjax.engine.loop import Run

_ON_NO_DEVICE = -1


class Summary(NamedTuple):
    """The few fields of a batch of `Run` that scheduling needs after every step, on the host."""

    fresh: np.ndarray
    status: np.ndarray
    objective: np.ndarray
    n_iter: np.ndarray
    n_evaluations: np.ndarray

    @classmethod
    def of(cls, runs: Run) -> "Summary":
        """These fields of ``runs``. If those are on the host already, nothing is copied."""
        return batches.to_host(cls(*(getattr(runs, name) for name in cls._fields)))


class RunStore:
    """The `Run` of every restart.

    A block that has been stepped stays on its device, where its next step finds it. Only its
    `Summary` comes to the host at once. The rest is fetched when it is read, and the device's copy
    is dropped when one of its restarts is changed.

    Args:
        runs: NumPy arrays with one entry for each restart. The store takes them over.

    Attributes:
        summary: that of all restarts, which is always up to date.
    """

    def __init__(self, runs: Run) -> None:
        self._host, self.summary = runs, Summary.of(runs)
        # The restarts and runs of each block on a device, by the number of its first restart.
        self._blocks: dict[int, tuple[np.ndarray, Run]] = {}
        self._block_of = np.full(len(runs.status), _ON_NO_DEVICE)
        self._is_stale = np.zeros(len(runs.status), bool)

    def read(self, index: np.ndarray) -> Any:
        """The host's arrays of all restarts, in which the restarts ``index`` are up to date."""
        for first in set(self._block_of[index[self._is_stale[index]]].tolist()):
            restarts, runs = self._blocks[first]
            batches.scatter(self._host, restarts, batches.to_host(runs))
            self._is_stale[restarts] = False
        return self._host

    def edit(self, index: np.ndarray) -> Any:
        """As `read`, for a caller that may change the entries ``index``."""
        self.read(index)
        for first in set(self._block_of[index].tolist()) - {_ON_NO_DEVICE}:
            self._block_of[self._blocks[first][0]] = _ON_NO_DEVICE
            del self._blocks[first]
        return self._host

    def block(self, restarts: np.ndarray, slots: int) -> Run:
        """The runs of ``restarts``, repeated to fill ``slots``: the device's, if it has them so."""
        if (first := int(self._block_of[restarts[0]])) != _ON_NO_DEVICE:
            held, runs = self._blocks[first]
            if len(runs.status) == slots and np.array_equal(held, restarts):
                return runs
        return batches.gather(self.edit(restarts), batches.repeated(restarts, slots))

    def keep(self, restarts: np.ndarray, runs: Run, summary: Summary) -> None:
        """Replace what `block` gave for ``restarts`` by later ``runs``, which have that summary.

        Threads may do so at once for different blocks.
        """
        self._blocks[int(restarts[0])] = restarts, runs
        self._block_of[restarts], self._is_stale[restarts] = restarts[0], True
        batches.scatter(self.summary, restarts, summary)
