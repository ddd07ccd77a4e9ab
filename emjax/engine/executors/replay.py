"""Steps a method on a stream, although the method was written for data in memory.

A method calls the E-step as a function, but on a stream an E-step is a pass over the data, which
the host must drive. So a step is traced with the answers that are known so far. At the first call
that has no answer, the trace ends, and the program returns that call's arguments as a
`PassRequest`. The host makes the pass, and runs the step again with one answer more. What a step
does between E-steps is cheap, so repeating it costs little, and all of it stays compiled.
"""

import contextvars
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from emjax.core.method import Method
from emjax.core.module import Module
from emjax.core.types import Key, Params, PyTree, Scalar, Stats
from emjax.engine import loop
from emjax.engine.executors.pieces import SubsampleProblem
from emjax.engine.loop import Run
from emjax.engine.stopping import Rule

# The answers that the step being traced has yet to use, and the trace that may use them.
_answers: contextvars.ContextVar[tuple[Iterator[PyTree], Any]] = contextvars.ContextVar("script")


class PassRequest(Module):
    """A call that needs a pass over the data: its ``kind``, and its ``arguments``."""

    kind: str
    arguments: PyTree


class _NeedsPassError(Exception):
    """Ends a trace at a call that needs a pass."""


class StreamSample(SubsampleProblem):
    """The sample that stands in for a stream when starts are drawn and methods validated."""

    @property
    def has_traceable_q(self) -> bool:
        return self.model.additive and super().has_traceable_q

    @property
    def keeps_statistics(self) -> bool:
        return self.model.additive


class StreamingProblem(StreamSample):
    """A problem that asks the host for all that needs every row.

    Statistics that do not add over rows are as large as the data, and cannot be kept. The E-step
    then returns its own parameters in their place, and each pass for Q computes them again.
    """

    def e_step(self, params: Params, **options: Any) -> tuple[Stats, Scalar]:
        options = {name: jax.numpy.asarray(v) for name, v in options.items() if v is not None}
        if self.model.additive:
            return _request("e_step", (params, options))
        return (params, options), _request("log_likelihood", (params, options))

    def blank_statistics(self, params: Params) -> Stats:
        return super().blank_statistics(params) if self.model.additive else (params, {})

    def q(self, params: Params, stats: Stats) -> Scalar:
        if self.model.additive:
            return super().q(params, stats)
        return _request("q", (params, stats)) + self.log_prior(params)

    def m_step(self, params: Params, stats: Stats) -> Params:
        if self.model.additive:
            return super().m_step(params, stats)
        return _request("m_step", (params, stats))

    def sweep(self, method: Method, state: PyTree) -> PyTree:
        """The ``state`` after the method has been updated with each batch of rows in turn."""
        return _request("sweep", state)


def step(
    problem: StreamingProblem,
    method: Method,
    rule: Rule,
    key: Key,
    runs: Run,
    answers: tuple[PyTree, ...],
) -> Run | PassRequest:
    """One step of a batch of restarts, or the first pass that ``answers`` do not cover."""

    def one(run: Run, answers: tuple[PyTree, ...]) -> Run | PassRequest:
        token = _answers.set((iter(answers), get_opaque_trace_state()))
        try:
            return loop.step(problem, method, rule, loop.initialise(problem, method, key, run))
        except _NeedsPassError as needs_pass:
            return needs_pass.args[0]
        finally:
            _answers.reset(token)

    return jax.vmap(one)(runs, answers)


def _request(kind: str, arguments: PyTree) -> Any:
    answers, trace = _answers.get()
    if get_opaque_trace_state() != trace:
        raise ValueError(
            "This method differentiates or loops over sums of all the rows, which a stream cannot "
            "do for this model. Use em.EM() or em.SQUAREM()."
        )
    for answer in answers:
        return answer
    raise _NeedsPassError(PassRequest(kind, arguments))
