"""Keeps a fit's restarts in a file, so that the same call can go on after its process is killed."""

import itertools
import os
import time
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.io import archive, codec
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.status import Status
from emjax.engine.executors.local import Placement
from emjax.engine.loop import RUNNING
from emjax.engine.options import DEFAULT_MAX_ITER, Options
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
# The entry of a file's record of the call that holds a digest of the stopping rule.
_RULE = "tol, stop or max_iter"


class Checkpoint:
    """The checkpoint file of one call of `fit`.

    A later call may raise ``max_iter``, and should then end as if it had always had that limit.
    But once a restart has stopped at the limit, the search draws conclusions from that. So the file
    also keeps the state after the round in which that first happened, where such a call begins.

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
        self._rule, self._max_iter = options.rule, int(options.rule.max_iter)
        self._at_limit: dict[str, Any] | None = None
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
        has_same_layout = saved.pop("layout", None) == self._layout(state.pack())
        at_limit, is_extended = saved.pop("at_limit", None), saved.pop("max_iter") < self._max_iter
        if is_extended:
            saved = at_limit or saved
        elif has_same_layout:
            self._at_limit = at_limit
        if not has_same_layout:
            state.grow(len(saved["drawn"]))
            saved = _from_parameters(saved, state.pack())
        state.unpack(saved)
        if is_extended:
            state.set_status(np.flatnonzero(state.status == Status.MAX_ITER), RUNNING)

    def __call__(self, state: RestartState) -> None:
        """Take note of the state after a round, and write it if it is time to."""
        if self._at_limit is None and (state.status == Status.MAX_ITER).any():
            self._at_limit = state.pack()
        if time.monotonic() >= self._due:
            self.write(state)

    def write(self, state: RestartState) -> None:
        """Write the state."""
        started = time.monotonic()
        if self._placement.writes_files:
            packed = state.pack()
            header = {
                "call": self._call | {_RULE: self._digest_of_rule(self._max_iter)},
                "max_iter": self._max_iter,
                "layout": self._layout(packed),
                "at_limit": self._at_limit,
            }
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
                raise self._refusal(f"another {argument}", "Repeat that call to resume")
        if (max_iter := self._saved_max_iter(saved)) is None:
            raise self._refusal(f"another {_RULE}", "Repeat that call to resume")
        if max_iter > self._max_iter:
            advice = f"Pass max_iter={max_iter} or more to resume, not {self._max_iter}"
            raise self._refusal("a larger max_iter", advice)
        return saved | {"max_iter": max_iter}

    def _saved_max_iter(self, saved: dict[str, Any]) -> int | None:
        """The limit of the fit that wrote ``saved``; None if its rule differs in something else."""
        if "max_iter" in saved:
            candidates: Iterable[int] = [saved["max_iter"]]
        else:  # Release 0.1 recorded only the rule's digest, so try the limits that are likely.
            reached = int(saved["runs"]["n_iter"].max())
            likely = [self._max_iter, reached, DEFAULT_MAX_ITER]
            candidates = itertools.chain(likely, range(reached + 1, DEFAULT_MAX_ITER))
        digest = saved["call"].get(_RULE)
        return next((n for n in candidates if self._digest_of_rule(n) == digest), None)

    def _digest_of_rule(self, max_iter: int) -> str:
        return codec.digest(self._rule.replace(max_iter=np.array(max_iter, np.int32)))

    def _refusal(self, difference: str, advice: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path!r} belongs to a fit with {difference}, and was left as it "
            f"is. {advice}, or choose another path."
        )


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
    runs["fresh"] = np.ones_like(runs["fresh"])  # Even a restart that has ended may yet go on.
    return saved | {"runs": runs, "notes": {}, "marked": None, "packing": []}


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
