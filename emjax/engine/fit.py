"""Fitting from the host."""

import contextlib
import os
from typing import Any, cast

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.problem import check_model
from emjax.core.result import Result
from emjax.core.status import Status
from emjax.engine.checkpoint import Checkpoint
from emjax.engine.executors.placement import place
from emjax.engine.finalize import complain
from emjax.engine.options import read_job
from emjax.engine.progress import Progress
from emjax.engine.scheduler import Pool
from emjax.engine.searches.base import Search


def fit(
    model: Model,
    data: Any,
    *,
    key: Any = 0,
    restarts: int | None = None,
    init: Any = None,
    fixed: Any = None,
    method: Method | None = None,
    search: Search | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    stop: str = "likelihood",
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit ``model`` to ``data`` from many starts, and return the best with a record of all.

    On Ctrl-C it returns the best so far, with a warning.

    Args:
        model: what to fit.
        data: an array, data frame or nested list with one row an observation, a `Data`, or a
            `Stream`. A large ``numpy.memmap`` is streamed.
        key: an int or a JAX key. Restart ``i`` depends only on ``key`` and ``i``.
        restarts: how many starts. By default, one if ``init`` is complete, and otherwise
            the model's or the search's choice, which for most models is 32.
        init: parameters to start from: all, some, or with a leading axis of restarts. Or the name
            of a way to draw them: ``"kmeans"``, ``"kmeans++"``, ``"random"`` or ``"spectral"``.
        fixed: parameters to hold at the given values. A NaN entry stays free.
        method: how steps are chained. ``em.EM()`` gives the textbook iterates.
        search: how restarts are managed. By default each runs to its end.
        tol: the threshold of ``stop``. Zero runs exactly ``max_iter`` iterations.
        max_iter: the most iterations of a restart; 10,000 by default.
        stop: ``"likelihood"`` for the gain still to come, in nats; ``"params"`` for the Euclidean
            norm of the change; ``"q"`` for the gain in Q.
        mesh: a ``jax.sharding.Mesh`` with an axis ``"restarts"``, an axis ``"data"``, or both.
        checkpoint: a file from which the same call resumes after the process was killed.
        progress: whether to show a bar. By default only long, watched fits do.

    Raises:
        DataError: if the data cannot be used.
        FitError: if no restart has a finite objective.
    """
    if numerics.is_traced((model, key, init, fixed, tol)) or _holds_tracers(data):
        raise TypeError("em.fit runs on the host. Under jit, vmap or grad, use em.solve.")
    if cast(Any, jax.config).jax_disable_jit:
        raise TypeError("em.fit needs jit. To debug without it, use em.step or em.solve.")
    search = Search() if search is None else search
    if not isinstance(search, Search):
        raise TypeError(f"search must be em.Race(), em.SplitMerge() or None, not {search!r}.")
    check_model(model)
    search.validate(model)
    executor = place(model, data, fixed, mesh, restarts)
    job = read_job(
        executor.model,
        executor.problem,
        key=key,
        restarts=restarts,
        init=init,
        method=method,
        tol=tol,
        max_iter=max_iter,
        stop=stop,
        default_restarts=search.default_restarts(executor.problem),
    )
    pool = Pool(job, executor)
    saver = None if checkpoint is None else Checkpoint(checkpoint, model, pool, search)
    pool.compile(thinning=search.thinning)
    with contextlib.closing(Progress(progress)) as bar:
        pool.on_round += [bar] if saver is None else [saver, bar]
        try:
            search.run(pool)
            if saver is not None:
                saver.write(pool)
        except KeyboardInterrupt:
            if not np.isfinite(pool.ledger.runs.objective).any():
                raise
            pool.ledger.end(pool.ledger.running(), Status.INTERRUPTED)
    result = pool.result()
    complain(job, result)
    return jax.device_put(result.replace(model=None)).replace(model=job.model)


def _holds_tracers(data: Any) -> bool:
    # Walking a long list of lists cell by cell would be slow, and its first item tells.
    return numerics.is_traced(data[:1] if isinstance(data, list) else data)
