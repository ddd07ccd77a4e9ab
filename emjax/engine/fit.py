"""Fitting from the host."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.problem import check_model
from emjax.core.result import Result
from emjax.core.runtime.settings import entry_point
from emjax.core.types import DataLike, KeyLike, Params
from emjax.engine.checkpoint import Checkpoint
from emjax.engine.executors.local import Placement
from emjax.engine.executors.placement import place, together
from emjax.engine.finalize import warn_of_failures
from emjax.engine.options import read_options
from emjax.engine.progress import Progress
from emjax.engine.scheduler import Scheduler, StoppedError, new_state
from emjax.engine.searches.base import Search
from emjax.engine.state import RestartState


@entry_point
def fit(
    model: Model,
    data: DataLike,
    *,
    key: KeyLike = 0,
    restarts: int | None = None,
    init: Params | str = None,
    fixed: Params = None,
    method: Method | None = None,
    search: Search | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    stop: str = "likelihood",
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Fit ``model`` to ``data`` from many starts, and return the best with a record of all.

    On Ctrl-C it returns the best so far, with a warning.

    Args:
        model: what to fit.
        data: an array, data frame or nested list with one row an observation, a `Data`, or a
            `Stream`. A large ``numpy.memmap`` is streamed.
        key: an int or a JAX key. Restart ``i`` depends only on ``key`` and ``i``.
        restarts: how many starts. By default, one if ``init`` is complete, and otherwise
            the model's or the search's choice, which for most models is 32. Without a search, that
            is then doubled, at most twice, until two restarts agree on the best optimum.
        init: parameters to start from: all, some, or with a leading axis of restarts. Or the name
            of a way to draw them: ``"kmeans"``, ``"kmeans++"``, ``"random"`` or ``"spectral"``.
        fixed: parameters to keep at the given values. A NaN entry stays free.
        method: how steps are chained. ``em.EM()`` gives the textbook iterates.
        search: how restarts are managed. By default each runs to its end.
        tol: the threshold of ``stop``. Zero runs exactly ``max_iter`` iterations.
        max_iter: the most iterations of a restart; 10,000 by default.
        stop: ``"likelihood"`` for the gain still to come, in nats; ``"params"`` for the Euclidean
            norm of the change; ``"q"`` for the gain in Q.
        mesh: a ``jax.sharding.Mesh`` with an axis ``"restarts"``, an axis ``"data"``, or both.
        checkpoint: a file from which the same call resumes after the process was killed.
        progress: whether to show a bar. By default only long, watched fits do.
        callback: a function that is called with the `Result` so far after every iteration. Restarts
            that have not ended have the status ``INTERRUPTED`` there. If it returns a true value,
            the fit ends with no warning, and returns that result.

    Returns:
        A `Result`: the best parameters, their log-likelihood, and how every restart ended.

    Raises:
        DataError: if the data cannot be used.
        FitError: if no restart has a finite objective.

    Example:
        >>> import emjax as em
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful"))
        >>> round(float(result.log_likelihood), 1)
        -1130.3
        >>> result.params["mean"].round().tolist()
        [[2.0, 54.0], [4.0, 80.0]]

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society B 39.
    """
    if numerics.is_traced((model, key, init, fixed, tol)) or _holds_tracers(data):
        raise TypeError("em.fit runs on the host. Under jit, vmap or grad, use em.solve.")
    if cast(Any, jax.config).jax_disable_jit:
        raise TypeError("em.fit needs jit. To debug without it, use em.step or em.solve.")
    search = Search() if search is None else search
    if not isinstance(search, Search):
        raise TypeError(f"search must be em.Race(), em.SplitMerge() or None, not {search!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    with together(mesh), contextlib.closing(Progress(progress)) as bar:
        check_model(model)
        search.validate(model)
        placement = place(model, data, fixed, mesh, restarts)
        options = read_options(
            placement.model,
            placement.problem,
            key=key,
            restarts=restarts,
            init=init,
            method=method,
            tol=tol,
            max_iter=max_iter,
            stop=stop,
            default_restarts=search.default_restarts(placement.problem),
        )
        options = placement.pad(options)
        executor, state = placement.executor(options), new_state(options)
        saver = None
        if checkpoint is not None:
            saver = Checkpoint(checkpoint, model, method, search, options, placement)
            saver.resume(state)
        observer = None if callback is None else _Observer(callback, search, state, placement)
        scheduler = Scheduler(
            options,
            executor,
            state,
            few_run=search.few_run,
            on_round=[bar] if saver is None else [saver, bar],
            on_iteration=observer,
        )
        try:
            with together(mesh):
                with contextlib.suppress(StoppedError):
                    search.run(scheduler, state)
                if saver is not None:
                    saver.write(state)
        except KeyboardInterrupt:
            has_result = np.isfinite(state.objective).any()
            if not (has_result or len(search.trials_behind(scheduler, state))):
                raise
        if observer is not None and observer.stopped_at is not None:
            return observer.stopped_at
        result = search.result(scheduler, state)
    warn_of_failures(options, result)
    return _on_device(result)


class _Observer:
    """Shows the result so far to the user's callback.

    Attributes:
        stopped_at: the result at which the callback asked to stop, if it has.
    """

    def __init__(
        self,
        callback: Callable[[Result], object],
        search: Search,
        state: RestartState,
        placement: Placement,
    ) -> None:
        self._callback, self._search, self._state = callback, search, state
        self._agree = placement.agree
        self.stopped_at: Result | None = None

    def __call__(self, scheduler: Scheduler) -> bool:
        result = _on_device(self._search.result(scheduler, self._state))
        wants_to_stop = bool(self._callback(result))
        if self._agree(lambda: wants_to_stop):
            self.stopped_at = result
        return self.stopped_at is not None


def _on_device(result: Result) -> Result:
    """The result with JAX arrays. Its model stays as it is, since a user's may hold anything."""
    return jax.device_put(result.replace(model=None)).replace(model=result.model)


def _holds_tracers(data: DataLike) -> bool:
    # Walking a long list of lists cell by cell would be slow, and its first item tells.
    return numerics.is_traced(data[:1] if isinstance(data, list) else data)
