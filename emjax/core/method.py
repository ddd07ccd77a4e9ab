"""The interface between a variant of EM and the engine."""

from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from emjax.core.module import Module
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar


class Report(NamedTuple):
    """What one step of a method found.

    Attributes:
        params: the point that the step evaluated.
        log_likelihood: the log-likelihood at ``params``.
        objective: the objective at ``params``. The history records it, and the stopping rule
            watches it.
        accepted: false if ``params`` was a trial point that the method rejected. The engine then
            counts the step's E-steps and ignores the rest of the report. Only accepted points count
            towards ``max_iter``, so a method must not reject for ever.
        n_evaluations: how many E-steps the step took.
        may_stop: false while a schedule, such as one of temperatures, is still running.
        noise: the sampling error of the objective, in nats.
    """

    params: Params
    log_likelihood: Scalar
    objective: Scalar
    accepted: Array | bool = True
    n_evaluations: Array | int = 1
    may_stop: Array | bool = True
    noise: Array | float = 0.0


class Method(Module):
    """The base class of variants of EM: it says how steps are chained, for one restart.

    A method is a pair of pure functions, `init` and `step`. The engine runs the loop.

    A state holds the next point to evaluate. A step evaluates that point, reports on it, and puts
    the following point in the new state. So the first step reports on the start, and the compiled
    loop holds only one copy of the E-step.

    Attributes:
        monotone: true if a fall in the reported objective is a failure.
        reports_likelihood: false if the reports hold no true log-likelihood. The engine then
            computes it once, at the end.
        needs_rows: true if a step works on the rows themselves, and not only through the
            problem's E-step and M-step. Such a method cannot fit a stream.
        by_batches: true if a step passes over the rows by calling `update` on each batch. On a
            stream, the step leaves that pass to the problem's ``sweep(method, state)``.

    Example:
        EM that goes only half of the way in each iteration:

        >>> import emjax as em
        >>> import jax
        >>> from emjax.typing import Report
        >>> class Damped(em.Method):
        ...     def init(self, problem, params, key):
        ...         return params
        ...     def step(self, problem, params):
        ...         stats, log_likelihood = problem.e_step(params)
        ...         update = problem.m_step(params, stats)
        ...         halfway = jax.tree.map(lambda a, b: (a + b) / 2, params, update)
        ...         objective = log_likelihood + problem.log_prior(params)
        ...         return halfway, Report(params, log_likelihood, objective)
        >>> model, x = em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful")
        >>> round(float(em.fit(model, x, method=Damped()).log_likelihood))
        -1130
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

    # True if a step costs at least a gradient over all the rows. A CPU then gains little from
    # stepping many restarts together, and loses much by waiting for the slowest of them.
    _has_costly_steps: ClassVar[bool] = False
    # True if a step reads the rows only to differentiate the objective, so that they may be padded
    # although the method `needs_rows`.
    _only_differentiates: ClassVar[bool] = False

    def init(self, problem: Problem, params: Params, key: Key) -> PyTree:
        """Make the state whose first step evaluates ``params``.

        Called for each start, and again when a restart moves to the model's stable path.

        Args:
            problem: the model with its data and fixed values.
            params: the point to start from.
            key: this restart's random key.

        Returns:
            Any pytree of plain arrays. Store a random key as its ``jax.random.key_data``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(problem, params, key).")

    def step(self, problem: Problem, state: PyTree) -> tuple[PyTree, Report]:
        """Evaluate the point in ``state``, and choose the next one.

        Args:
            problem: the model with its data and fixed values.
            state: what `init` or the last step returned.

        Returns:
            The next state, with the same structure and shapes, and a `Report` on the point that
            was evaluated.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state).")

    def validate(self, problem: Problem) -> None:
        """Raise a ``ValueError`` that says what the model lacks, before anything is compiled.

        Args:
            problem: the model with its data and fixed values.
        """

    def suited_to(self, problem: Problem) -> "Method":
        """Choose the method that really runs. Called once, before `validate`.

        Args:
            problem: the model with its data and fixed values.

        Returns:
            This method or a variant of it, which becomes ``result.method``.
        """
        return self

    def update(self, batch: Problem, state: PyTree, share: Scalar) -> PyTree:
        """Return ``state`` updated with one ``batch``, which is that ``share`` of the rows."""
        raise NotImplementedError
