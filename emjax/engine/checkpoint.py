"""Keeps a fit's ledger in a file, so that the same call can go on after the process was killed."""

import os
import time
from typing import Any

import jax
import numpy as np

from emjax.core.io import archive, codec
from emjax.core.model import Model
from emjax.engine.scheduler import Pool
from emjax.engine.searches.base import Search

_LEAST_SECONDS = 1.0
# Writing takes at most about this share of a fit's time.
_TIME_SHARE = 0.05


class Checkpoint:
    """The checkpoint file of one call of `fit`. Making it loads the file, if there is one."""

    def __init__(self, path: Any, model: Model, pool: Pool, search: Search) -> None:
        self._path, self._due = os.fspath(path), 0.0
        job, executor = pool.job, pool.executor
        self._call = {
            "precision": str(pool.ledger.history.dtype),
            "data": executor.fingerprint(),
            "model": codec.digest(model),
            "method": codec.digest(job.method),
            "search": codec.digest(search),
            "fixed": codec.digest(job.problem.fixed),
            "init": codec.digest(job.starts),
            "key": codec.digest(jax.random.key_data(job.key)),
            "restarts": str(job.restarts),
            "tol, stop or max_iter": codec.digest(job.rule),
        }
        if (saved := executor.agree(self._read)) is not None:
            pool.ledger.unpack(saved)
        else:
            self.write(pool)  # A path that cannot be written should fail before the work.

    def __call__(self, pool: Pool) -> None:
        """Write the ledger, if it is time to."""
        if time.monotonic() >= self._due:
            self.write(pool)

    def write(self, pool: Pool) -> None:
        """Write the ledger."""
        started = time.monotonic()
        if pool.executor.leads:
            archive.write(self._path, "checkpoint", {"call": self._call, **pool.ledger.pack()})
        spent = time.monotonic() - started
        started_now = not np.any(pool.ledger.runs.n_evaluations)
        self._due = 0.0 if started_now else started + max(_LEAST_SECONDS, spent / _TIME_SHARE)

    def _read(self) -> dict[str, Any] | None:
        archive.remove_drafts(self._path)
        if not os.path.exists(self._path):
            return None
        saved = archive.read(self._path, "checkpoint")
        for argument, value in self._call.items():
            if saved["call"].get(argument) != value:
                raise ValueError(
                    f"The checkpoint {self._path!r} belongs to a fit with another {argument}, and "
                    "was left as it is. Repeat that call to resume, or choose another path."
                )
        return saved
