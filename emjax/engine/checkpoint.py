"""Keeps a fit's restarts in a file, so that the same call can go on after its process is killed."""

import os
import time
from typing import Any

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.io import archive, codec
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.engine.executors.local import Placement
from emjax.engine.loop import RUNNING
from emjax.engine.options import Options
from emjax.engine.searches.base import Search
from emjax.engine.state import RestartState
from emjax.methods.quasi_newton import QuasiNewton
from emjax.methods.squarem import SQUAREM

_LEAST_SECONDS = 1.0
# Writing takes at most about this share of a fit's time.
_TIME_SHARE = 0.05
# Raise this when the state of a method, a stopping rule or a search changes its meaning. A
# checkpoint with another number, or with other arrays, resumes from its parameters alone.
_STATE_VERSION = 1


class Checkpoint:
    """The checkpoint file of one call of `fit`.

    Args:
        path: the file.
        model: as the user passed it, before it was bound to the data.
        method: as the user passed it, or None for the default.
        search: the fit's.
        options: the fit's.
        placement: where the data is.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: Model,
        method: Method | None,
        search: Search,
        options: Options,
        placement: Placement,
    ) -> None:
        self._path, self._placement, self._due = os.fspath(path), placement, 0.0
        self._method = codec.digest(options.method)
        self._call = {
            "precision": str(numerics.float_dtype()),
            "data": placement.fingerprint(),
            "model": codec.digest(model),
            "method": "default" if method is None else self._method,
            "search": codec.digest(search),
            "fixed": codec.digest(options.problem.fixed),
            "init": codec.digest(options.starts),
            "key": codec.digest(jax.random.key_data(options.key)),
            "restarts": f"{options.restarts} to {options.most_restarts}",
            "tol, stop or max_iter": codec.digest(options.rule),
        }
        # Release 0.1 recorded what the defaults stood for, where later ones record the call.
        defaults = [SQUAREM(), QuasiNewton()] if method is None else []
        self._call_in_first_release = {
            "method": [self._method, *map(codec.digest, defaults)],
            "restarts": [str(options.restarts)],
        }

    def resume(self, state: RestartState) -> None:
        """Load the file into the new ``state``, or write the file if there is none."""
        saved = self._placement.agree(self._read)
        if saved is None:
            self.write(state)  # A path that cannot be written should fail before the work.
            return
        del saved["call"]
        if saved.pop("layout", None) != self._layout(state.pack()):
            state.grow(len(saved["drawn"]))
            saved = _from_parameters(saved, state.pack())
        state.unpack(saved)

    def __call__(self, state: RestartState) -> None:
        """Write the state, if it is time to."""
        if time.monotonic() >= self._due:
            self.write(state)

    def write(self, state: RestartState) -> None:
        """Write the state."""
        started = time.monotonic()
        if self._placement.writes_files:
            packed = state.pack()
            header = {"call": self._call, "layout": self._layout(packed)}
            archive.write(self._path, "checkpoint", header | packed)
        wait = max(_LEAST_SECONDS, (time.monotonic() - started) / _TIME_SHARE)
        self._due = started + wait if state.n_evaluations.any() else 0.0

    def _layout(self, packed: dict[str, Any]) -> str:
        """A digest of all that decides whether a saved state can be used as it is."""
        arrays = [(name, array.shape[1:]) for name, array in packed["runs"].items()]
        return codec.digest([_STATE_VERSION, self._method, arrays])

    def _read(self) -> dict[str, Any] | None:
        archive.remove_temporary_files(self._path)
        if not os.path.exists(self._path):
            return None
        saved = archive.read(self._path, "checkpoint")
        older = {} if "layout" in saved else self._call_in_first_release
        for argument, value in self._call.items():
            if saved["call"].get(argument) not in older.get(argument, [value]):
                raise ValueError(
                    f"The checkpoint {self._path!r} belongs to a fit with another {argument}, and "
                    "was left as it is. Repeat that call to resume, or choose another path."
                )
        return saved


def _from_parameters(saved: dict[str, Any], blank: dict[str, Any]) -> dict[str, Any]:
    """A ``saved`` state of another release, in the layout of the ``blank`` one.

    Every restart keeps its parameters, history and counts. The method, the stopping rule and the
    search begin anew from there.
    """
    saved = _without_failing_trials(saved)
    runs = {
        name: zeros if name.split(".")[0] in ("state", "memory") else saved["runs"][name]
        for name, zeros in blank["runs"].items()
    }
    runs["fresh"] = runs["fresh"] | (runs["status"] == RUNNING)
    return saved | {"runs": runs, "notes": {}, "marked": None}


def _without_failing_trials(saved: dict[str, Any]) -> dict[str, Any]:
    """``saved``, with each restart that a search was trying out put back, unless it is ahead."""
    runs, notes, marked = saved["runs"], saved["notes"], saved.get("marked")
    if (note := notes.get("late", notes.get("early", {}))).get("best"):
        # Release 0.1 kept the marked restarts of `SplitMerge` in a note, as a list of arrays.
        named = dict(zip(runs, note["best"]["leaves"], strict=False))
        marked = {"runs": named, "history": note["best"]["history"]}
    if marked is None:
        return saved
    behind = saved["drawn"] & (runs["objective"] < marked["runs"]["objective"])

    def choose(now: np.ndarray, before: np.ndarray) -> np.ndarray:
        return np.where(behind.reshape(-1, *[1] * (now.ndim - 1)), before, now)

    width = max(saved["history"].shape[1], marked["history"].shape[1])
    histories = [
        np.pad(history, [(0, 0), (0, width - history.shape[1])], mode="edge")
        for history in (saved["history"], marked["history"])
    ]
    chosen = {name: choose(array, marked["runs"][name]) for name, array in runs.items()}
    chosen["n_evaluations"] = runs["n_evaluations"]
    return saved | {"runs": chosen, "history": choose(*histories)}
