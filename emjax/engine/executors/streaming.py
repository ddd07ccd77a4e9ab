"""Steps all restarts together over data that is read anew for every E-step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.stream import Stream
from emjax.core.model import Model
from emjax.core.module import attributes
from emjax.core.numerics import moments
from emjax.core.types import Array, Params, PyTree, Scalar
from emjax.engine import threads
from emjax.engine.batches import to_host
from emjax.engine.compilation import Program, program
from emjax.engine.executors import replay
from emjax.engine.executors.host_ascent import ascend_together
from emjax.engine.executors.local import Executor, variants
from emjax.engine.executors.parts import Part
from emjax.engine.executors.reader import Reader
from emjax.engine.executors.replay import Asking, Question, Streamed
from emjax.engine.options import Job
from emjax.engine.state import Block


class Request(NamedTuple):
    """A block's part in a pass: the problem that it runs, and arguments with a restart axis."""

    problem: Asking
    arguments: PyTree


class Streaming(Executor):
    """Runs a fit on a `Stream`, with one pass over it for each E-step of all the restarts."""

    def __init__(self, model: Model, stream: Stream, fixed: Any) -> None:
        if not (model.additive or model.independent_rows):
            raise ValueError(
                f"A Stream needs independent rows, which {type(model).__name__} does not declare "
                "(additive = True, or independent_rows = True). Pass the data whole."
            )
        self._reader = reader = Reader(model, stream)
        excerpt = reader.inventory.excerpt(reader.model, fixed)
        super().__init__(reader.model, Streamed(**attributes(excerpt)))
        self._asking = Asking(**attributes(excerpt))
        self.data_bytes = 2**62  # Every step is worth a round of its own.

    def open(self, job: Job) -> None:
        if job.method.needs_rows or self.model.sampled:
            raise ValueError(
                f"{type(job.method).__name__} on this model works on the rows themselves, which a "
                "stream does not keep. Use em.EM(), em.SQUAREM() or em.OnlineEM(batch_size), or "
                "pass the data whole, as in np.array(memmap)."
            )
        super().open(job)
        self.problems = variants(self._asking)

    def main_program(self, block: Block) -> Program:
        problem = self.problems[block.careful]
        shapes = jax.tree.map(
            lambda row: jax.ShapeDtypeStruct((self._reader.size, *row.shape), row.dtype),
            (self._reader.inventory.like, np.zeros((), numerics.float_dtype())),
        )
        part = Part(problem.model, shapes[0], problem.fixed, shapes[1])
        function = _e_step if self.model.additive else _log_likelihood
        return program(_batched, part, (block.load().params, {}), function=function)

    def advance(self, blocks: list[Block], ticks: int) -> None:
        for _ in range(ticks):
            self._tick([block for block in blocks if block.running])

    def score(self, params: list[Params]) -> list[np.ndarray]:
        return to_host(
            self._total(_log_likelihood, [Request(self._asking, (p, {})) for p in params])
        )

    def fingerprint(self) -> str:
        return self._reader.fingerprint()

    def _tick(self, blocks: list[Block]) -> None:
        """Step every block once. All ask the same questions, so each takes one pass."""
        job, befores = self.job, [block.load() for block in blocks]
        problems: list[Any] = [self.problems[block.careful] for block in blocks]
        answers: list[tuple[PyTree, ...]] = [() for _ in blocks]
        while True:
            outcomes = [
                _tick(problem, self.method, job.rule, job.key, before, known)
                for problem, before, known in zip(problems, befores, answers, strict=True)
            ]
            if not outcomes or not isinstance(outcomes[0], Question):
                break
            requests = [Request(p, q.arguments) for p, q in zip(problems, outcomes, strict=True)]
            found = self._answer(outcomes[0].kind, requests)
            answers = [(*known, new) for known, new in zip(answers, found, strict=True)]
        for block, before, after in zip(blocks, befores, to_host(outcomes), strict=True):
            block.store(before, after, after.objective[:, None])

    def _answer(self, kind: str, requests: list[Request]) -> list[PyTree]:
        if kind == "sweep":
            return self._sweep(requests)
        if kind == "m_step":
            return ascend_together(requests, self._total)
        functions: dict[str, Any] = {"e_step": _e_step, "log_likelihood": _log_likelihood, "q": _q}
        return self._total(functions[kind], requests)

    def _total(self, function: Callable[..., PyTree], requests: list[Any]) -> list[PyTree]:
        """For each request, ``function(part, *arguments)`` added up over one pass."""
        # Adding in pairs, as a binary counter carries, keeps the digits of a billion rows.
        partial: list[tuple[int, list[PyTree]]] = []
        for slab in self._reader.slabs():
            count, terms = 1, _on_slab(function, requests, slab)
            while partial and partial[-1][0] == count:
                count, terms = 2 * count, list(map(_add, partial.pop()[1], terms))
            partial.append((count, terms))
        return functools.reduce(lambda a, b: list(map(_add, a, b)), (t for _, t in partial))

    def _sweep(self, requests: list[Request]) -> list[PyTree]:
        states = [request.arguments for request in requests]
        n_rows = np.asarray(self._reader.inventory.n_rows, numerics.float_dtype())
        for slab in self._reader.slabs():
            current = [r._replace(arguments=(s,)) for r, s in zip(requests, states, strict=True)]
            states = _on_slab(_update, current, slab, self.method, n_rows)
        return states


def _on_slab(
    function: Callable[..., PyTree], requests: list[Request], slab: tuple[Any, Array], *common: Any
) -> list[PyTree]:
    """``function(part, *common, *arguments)`` for each restart of each request, on one slab."""
    calls = []
    for problem, arguments in requests:
        inputs = Part(problem.model, slab[0], problem.fixed, slab[1]), arguments, *common
        calls.append((program(_batched, *inputs, function=function), inputs))
    tasks = [functools.partial(_wait_for, *call) for call in calls]
    return threads.perform(tasks, all(compiled.self_contained for compiled, _ in calls))


def _wait_for(compiled: Program, inputs: tuple[Any, ...]) -> PyTree:
    # Waiting keeps the reader from queueing the whole stream on the device.
    return jax.block_until_ready(compiled(*inputs))


def _batched(part: Part, arguments: PyTree, *common: Any, function: Callable[..., Any]) -> PyTree:
    return jax.vmap(lambda own: function(part, *common, *own))(arguments)


def _e_step(part: Part, params: Params, options: dict[str, Any]) -> PyTree:
    return part.e_step(params, **options)


def _log_likelihood(part: Part, params: Params, options: dict[str, Any]) -> Scalar:
    return part.e_step(params, **options)[1]


def _q(part: Part, params: Params, at: tuple[Params, dict[str, Any]]) -> Scalar:
    return part.likelihood_q(params, part.e_step(at[0], **at[1])[0])


def _update(part: Part, method: Any, n_rows: Scalar, state: PyTree) -> PyTree:
    """The method's state after each batch of a slab's real rows."""
    n = part.counted.sum().astype(jnp.int32)
    size = min(method.batch_size, len(part.counted))
    count = -(-n // size)

    def take_in(which: Array, state: PyTree) -> PyTree:
        # Batches stride through the slab, so that sorted data is mixed at least that far.
        index = which + count * jnp.arange(size)
        counted = (index < n).astype(part.counted.dtype)
        batch = part.replace(data=part.model.take(part.data, index % n), counted=counted)
        return method.update(batch, state, counted.sum() / n_rows)

    return lax.fori_loop(jnp.int32(0), count, take_in, state)


_tick = jax.jit(replay.tick)
_add = jax.jit(jax.vmap(moments.add))
