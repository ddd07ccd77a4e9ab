"""Fits the candidates of `select` with few programs, side by side, and under one progress bar.

On small data, compiling a fit takes far longer than running it. So candidates that differ only in
their number of components form a group, and each is fitted with idle components added, up to the
size of the group's largest. One set of programs then serves the whole group.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast, runtime_checkable

import jax
import numpy as np

from emjax.core.data.containers import as_data
from emjax.core.data.stream import Stream
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.module import for_device, is_built_in
from emjax.core.result import Result
from emjax.core.runtime import device
from emjax.core.runtime.compilation import is_eager
from emjax.core.types import DataLike, Params
from emjax.engine import threads
from emjax.engine.progress import Progress, reporting_to
from emjax.engine.searches.race import Race
from emjax.methods.newton import Newton

T = TypeVar("T")

# A fit's work is taken as restarts × rows × k (columns + k). At the usual hundred iterations, this
# much takes about half as long as compiling the fit. A candidate spends no more on idle components.
_SMALL_WORK = 2e7
# The options of `fit` that mean the same whatever the number of components.
_SIZELESS_OPTIONS = ("key", "restarts", "tol", "max_iter", "stop", "progress")


@runtime_checkable
class Extensible(Protocol):
    """A model to which idle components can be added, as `Mixture` and `HMM` are."""

    n_components: int

    def _with_idle(self, total: int) -> Model | None:
        """The same model with arrays for ``total`` components, or None if it cannot have those."""


class Extended(Protocol):
    """A model with idle components, which stands in for the model ``original``."""

    original: Model

    def without_idle(self, params: Params, leading_axes: int = 0) -> Params:
        """The parameters of ``original``."""


class Plan(NamedTuple):
    """How to fit the candidates.

    Attributes:
        extended: for each candidate, the model with idle components to fit in its place, or None.
        groups: the positions of the candidates, in groups that may run side by side. It is empty
            if the candidates should run one after another.
    """

    extended: list[Model | None]
    groups: list[list[int]]


class Outcome(NamedTuple, Generic[T]):
    """How one task of `run` ended.

    Attributes:
        value: what it returned, or None.
        error: what it raised, or None.
        warnings: the category of each distinct message that it warned of.
    """

    value: T | None
    error: BaseException | None
    warnings: dict[str, type[Warning]]


class Interrupted(KeyboardInterrupt):
    """Raised by a task that Ctrl-C cut short, but that still has a ``value`` to show."""

    def __init__(self, value: object) -> None:
        super().__init__()
        self.value = value


# Sharing programs.


def plan(models: Sequence[Model], data: DataLike, options: dict[str, Any]) -> Plan:
    """Decide which of ``models`` share their programs, given the ``options`` of their fits."""
    extended: list[Model | None] = [None] * len(models)
    groups, small = [], 0
    for kind in _kinds(models) if _allow_idle(options) else []:
        members = {i: cast(Extensible, models[i]) for i in kind}
        kind.sort(key=lambda i: members[i].n_components)
        if (work := _work_estimate(models[kind[0]], data, options)) is None:
            continue
        while kind:
            total = members[kind[-1]].n_components
            group = [i for i in kind if work(total) - work(members[i].n_components) <= _SMALL_WORK]
            kind = kind[: -len(group)]
            groups.append(sorted(group))
            small += len(group) * (work(total) <= _SMALL_WORK)
            if members[group[0]].n_components < total:
                for i in group:
                    extended[i] = members[i]._with_idle(total)
    # A large fit keeps all cores busy by itself, and may need all the memory.
    one_device = len(device.available()) == 1 and jax.process_count() == 1
    together = small == len(models) and one_device and min(len(groups), threads.n_threads()) > 1
    return Plan(extended, sorted(groups) if together and is_eager() else [])


def without_idle(result: Result) -> Result:
    """Turn the fit of a model with idle components into the fit of its original."""
    model: Extended = result.model
    best, each = jax.device_get((result.params, result.restarts.params))
    best, each = jax.device_put((model.without_idle(best), model.without_idle(each, 1)))
    restarts = result.restarts.replace(params=each)
    return result.replace(model=model.original, params=best, restarts=restarts)


def _allow_idle(options: dict[str, Any]) -> bool:
    """Whether a fit with these ``options`` leaves idle components idle, and shows them nobody."""

    def allows(name: str, value: object) -> bool:
        if name == "init":  # A spectral start finds as many components as there are arrays for.
            return isinstance(value, str) and value != "spectral"
        if name == "search":  # `SplitMerge` would bring an idle component into use.
            return type(value) is Race
        if name == "method":  # Newton's work is cubic in the number of parameters, idle or not.
            return isinstance(value, Method) and is_built_in(value) and type(value) is not Newton
        return name in _SIZELESS_OPTIONS

    return all(value is None or allows(name, value) for name, value in options.items())


def _kinds(models: Sequence[Model]) -> list[list[int]]:
    """Group the positions of those ``models`` whose programs differ in nothing but size."""
    sized = {i: model for i, model in enumerate(models) if isinstance(model, Extensible)}
    largest = max((model.n_components for model in sized.values()), default=0)
    kinds: dict[Hashable, list[int]] = {}
    for i, model in sized.items():
        if (extended := model._with_idle(largest)) is not None:
            kinds.setdefault(jax.tree.structure(for_device(extended)), []).append(i)
    return list(kinds.values())


def _work_estimate(
    model: Model, data: DataLike, options: dict[str, Any]
) -> Callable[[int], int] | None:
    """Return the work of a fit as a function of k. None if the data is not all in memory."""
    try:
        if isinstance(data, Stream) or isinstance(as_data(data).values, np.memmap):
            return None
        with _recording_warnings():  # The fits will give them again.
            prepared = model.bind(data).prepare(data)
        restarts = int(options.get("restarts") or model.default_restarts)
    except (TypeError, ValueError):  # Each fit will report this as its own error.
        return None
    values = max(jax.tree.leaves(prepared), key=lambda leaf: (leaf.size, leaf.ndim))
    columns = values.shape[-1]
    return lambda k: restarts * (values.size // columns) * k * (columns + k)


# Running the fits.


def run(
    tasks: Sequence[Callable[[], T]], groups: list[list[int]], show_progress: bool | None
) -> list[Outcome[T]]:
    """Run ``tasks``, and return their outcomes in order, up to the first that was interrupted.

    Args:
        tasks: functions that call `fit`.
        groups: as in `Plan`. The tasks of a group run in turn, so that the first compiles for all.
        show_progress: as ``progress`` in `fit`.
    """
    outcomes: list[Outcome[T]] = []
    futures: list[concurrent.futures.Future[Outcome[T]]]
    futures = [concurrent.futures.Future() for _ in tasks]
    bar, stop = Progress(show_progress, unit="models"), threading.Event()

    def update_bar() -> None:
        bar.update(len(outcomes), len(tasks))

    def check_stop() -> None:
        if stop.is_set():  # Ctrl-C itself reaches only the main thread.
            raise KeyboardInterrupt

    def run_group(group: list[int]) -> None:
        for i in group:
            futures[i].set_result(_attempt(tasks[i], check_stop))

    def wait_for(i: int) -> Outcome[T]:
        try:
            update_bar()
            return futures[i].result()
        except KeyboardInterrupt:
            stop.set()
            outcome = futures[i].result()
            return outcome._replace(error=KeyboardInterrupt())

    with contextlib.closing(bar), _recording_warnings():
        workers = [threads.start(functools.partial(run_group, g), role="sweep") for g in groups]
        try:
            for i, task in enumerate(tasks):
                outcomes.append(wait_for(i) if groups else _attempt(task, update_bar))
                if isinstance(outcomes[-1].error, KeyboardInterrupt):
                    break
            update_bar()
        finally:
            stop.set()
            concurrent.futures.wait(workers)
    return outcomes


def _attempt(task: Callable[[], T], listener: Callable[[], None]) -> Outcome[T]:
    """Run ``task``, calling ``listener`` before it and after each round of its fits."""
    caught: dict[str, type[Warning]] = {}
    token = _caught.set(caught)
    try:
        with reporting_to(listener):
            listener()
            return Outcome(task(), None, caught)
    except Interrupted as interruption:
        return Outcome(cast(T, interruption.value), interruption, caught)
    except (Exception, KeyboardInterrupt) as error:
        return Outcome(None, error, caught)
    finally:
        _caught.reset(token)


# The warnings of the task that is running in this thread.
_caught: contextvars.ContextVar[dict[str, type[Warning]]] = contextvars.ContextVar("caught")


@contextlib.contextmanager
def _recording_warnings() -> Iterator[None]:
    """Within the block, show no warning, and add each to those of the task that gave it.

    Python's warning filters are global, so each thread cannot use ``catch_warnings`` for itself.
    """

    def record(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        _caught.get({})[str(message)] = category

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = record
        yield
