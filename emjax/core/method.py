"""The interface between a variant of EM and the engine."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from emjax.core.module import Module
from emjax.core.problem import Problem
from emjax.core.types import Key, Params, PyTree, Scalar


class Report(NamedTuple):
    """What one step of a method found.

    Attributes:
        params: the point that the step evaluated.
        log_likelihood: at ``params``.
        objective: at ``params``; what the history records and the stopping rule watches.
        accepted: false if ``params`` was a trial that the method turned down. The engine then
            counts the E-steps and ignores the rest.
        n_evaluations: the E-steps that the step spent.
        may_stop: false while a schedule is still running.
        noise: the sampling error of the objective, in nats.
    """

    params: Params
    log_likelihood: Scalar
    objective: Scalar
    accepted: Any = True
    n_evaluations: Any = 1
    may_stop: Any = True
    noise: Any = 0.0


class Method(Module):
    """How steps are chained: an `init`/`step` pair for one restart. Only the engine loops.

    A step evaluates the point that its state proposes, reports it, and proposes the next. So the
    first step reports the start, and a compiled loop holds one copy of the E-step.

    Attributes:
        monotone: true if a fall in the reported objective is a failure.
        reports_likelihood: false if reports hold no true log-likelihood, which the engine then
            computes at the end.
        needs_rows: true if a step works on the rows themselves, and not only through the
            problem's steps. Streams refuse such a method.
        by_batches: true if a step passes over the rows with `update`, which it leaves to the
            problem's ``sweep(method, state)`` where there is one, as on a stream.
    """

    # `Model` explains why the flags are declared twice.
    if TYPE_CHECKING:

        @cached_property
        def monotone(self) -> bool: ...
        @cached_property
        def reports_likelihood(self) -> bool: ...
        @cached_property
        def needs_rows(self) -> bool: ...
        @cached_property
        def by_batches(self) -> bool: ...

    else:
        monotone = True
        reports_likelihood = True
        needs_rows = False
        by_batches = False

    def suited_to(self, problem: Problem) -> "Method":
        """The form that this method takes for ``problem``: the one that runs."""
        return self

    def validate(self, problem: Problem) -> None:
        """Raise a ``ValueError`` that says what the model lacks. Runs before anything compiles."""

    def init(self, problem: Problem, params: Params, key: Key) -> PyTree:
        """The state that proposes ``params``. Its leaves are plain arrays, so no typed keys."""
        raise NotImplementedError

    def step(self, problem: Problem, state: PyTree) -> tuple[PyTree, Report]:
        """The next state, and a report on the point that this one proposed."""
        raise NotImplementedError

    def update(self, batch: Problem, state: PyTree, share: Scalar) -> PyTree:
        """Take in the problem of one ``batch``, which has that ``share`` of all the rows."""
        raise NotImplementedError
