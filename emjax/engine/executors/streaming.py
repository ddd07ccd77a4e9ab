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
from emjax.core.numerics.chunks import vmap_restarts
from emjax.core.optimize import ascent, bfgs
from emjax.core.problem import Problem
from emjax.core.runtime.compilation import Program, program
from emjax.core.types import Array, Params, PyTree, Scalar
from emjax.engine import threads
from emjax.engine.batches import to_host
from emjax.engine.executors import replay
from emjax.engine.executors.local import Executor, Placement, is_running
from emjax.engine.executors.pieces import PartProblem
from emjax.engine.executors.reader import Reader
from emjax.engine.executors.replay import PassRequest, StreamingProblem, StreamSample
from emjax.engine.options import Options
from emjax.engine.state import Block, Steps

# The points that a gradient M-step tries. Each costs a pass, and the next E-step changes Q anyway.
_BFGS_STEPS = 8


class Request(NamedTuple):
    """A block's part in a pass: the problem that it runs, and arguments with a restart axis."""

    problem: Problem
    arguments: PyTree


class StreamPlacement(Placement):
    """Data that is a `Stream`, of which only a sample is in memory."""

    def __init__(self, model: Model, stream: Stream, fixed: Params) -> None:
        if not (model.additive or model.independent_rows):
            raise ValueError(
                f"A Stream needs independent rows, which {type(model).__name__} does not declare "
                "(additive = True, or independent_rows = True). Pass the data whole."
            )
        self._reader = reader = Reader(model, stream)
        self._sample = attributes(reader.summary.subsample(reader.model, fixed))
        super().__init__(reader.model, StreamSample(**self._sample))
        self.data_bytes = 2**62  # A stream counts as huge, so every step is a round of its own.

    def executor(self, options: Options) -> Executor:
        if options.method.needs_rows or self.model.sampled:
            raise ValueError(
                f"{type(options.method).__name__} on this model works on the rows themselves, "
                "which a stream does not keep. Use em.EM(), em.SQUAREM() or "
                "em.OnlineEM(batch_size), or pass the data whole, as in np.array(memmap)."
            )
        return StreamExecutor(self, options, StreamingProblem(**self._sample), self._reader)

    def fingerprint(self) -> str:
        return self._reader.fingerprint()


class StreamExecutor(Executor):
    """Steps all restarts together, with one pass over the stream for each E-step."""

    def __init__(
        self, placement: Placement, options: Options, problem: Problem, reader: Reader
    ) -> None:
        super().__init__(placement, options, problem)
        self._reader = reader

    def step_program(self, block: Block) -> Program:
        problem = self._problem(block)
        data, counted = jax.tree.map(
            lambda row: jax.ShapeDtypeStruct((self._reader.size, *row.shape), row.dtype),
            (self._reader.summary.like, np.zeros((), numerics.float_dtype())),
        )
        part = PartProblem(problem.model, data, problem.fixed, counted)
        function = _e_step if problem.model.additive else _log_likelihood
        return program(_batched, part, (block.runs.params, {}), function=function)

    def advance(self, blocks: list[Block], n_steps: int, report: Callable[[Steps], None]) -> None:
        for _ in range(n_steps):
            blocks = [block for block in blocks if is_running(block)]
            stepped = list(zip(blocks, self._step(blocks), strict=True))
            for block, runs in stepped:
                report(Steps(block.restarts, block.runs, runs, None))
            blocks = [block._replace(runs=runs) for block, runs in stepped]

    def log_likelihoods(self, params: list[Params]) -> list[np.ndarray]:
        requests = [Request(self.stable_problem, (block, {})) for block in params]
        return to_host(self._total(_log_likelihood, requests))

    def _step(self, blocks: list[Block]) -> list[PyTree]:
        """Step every block once. All need the same passes, so each pass serves them all."""
        options, problems = self.options, [self._problem(block) for block in blocks]
        answers: list[tuple[PyTree, ...]] = [() for _ in blocks]
        while True:
            outcomes = [
                _replay(problem, options.method, options.rule, options.key, block.runs, known)
                for problem, block, known in zip(problems, blocks, answers, strict=True)
            ]
            if not outcomes or not isinstance(outcomes[0], PassRequest):
                return outcomes
            requests = [Request(p, o.arguments) for p, o in zip(problems, outcomes, strict=True)]
            found = self._answer(outcomes[0].kind, requests)
            answers = [(*known, new) for known, new in zip(answers, found, strict=True)]

    def _answer(self, kind: str, requests: list[Request]) -> list[PyTree]:
        if kind == "sweep":
            return self._sweep(requests)
        if kind == "m_step":
            return self._maximise(requests)
        functions: dict[str, Any] = {"e_step": _e_step, "log_likelihood": _log_likelihood, "q": _q}
        return self._total(functions[kind], requests)

    def _total(self, function: Callable[..., PyTree], requests: list[Request]) -> list[PyTree]:
        """For each request, ``function(part, *arguments)`` added up over one pass."""
        # Pairwise summation keeps the digits of a billion rows. Each partial sum is kept with its
        # number of batches, and two with the same number are added.
        partial: list[tuple[int, list[PyTree]]] = []
        for device_batch in self._reader.device_batches():
            count, terms = 1, _on_batch(function, requests, device_batch)
            while partial and partial[-1][0] == count:
                count, terms = 2 * count, list(map(_add, partial.pop()[1], terms))
            partial.append((count, terms))
        return functools.reduce(lambda a, b: list(map(_add, a, b)), (t for _, t in partial))

    def _maximise(self, requests: list[Request]) -> list[Params]:
        """The gradient M-step, with one pass for each point that BFGS tries."""
        problems = [request.problem for request in requests]
        origins = [request.arguments[0] for request in requests]
        states = list(map(_begin_bfgs, problems, origins))
        while not all(state.done.all() for state in jax.device_get(states)):
            trials = [
                request._replace(arguments=(state.trial, *request.arguments))
                for request, state in zip(requests, states, strict=True)
            ]
            found = self._total(_q_and_gradient, trials)
            states = list(map(_update_bfgs, problems, origins, states, found))
        return list(map(_end_bfgs, problems, origins, states))

    def _sweep(self, requests: list[Request]) -> list[PyTree]:
        """Update the method's states with each batch of the stream in turn."""
        states = [request.arguments for request in requests]
        n_rows = np.asarray(self._reader.summary.n_rows, numerics.float_dtype())
        for device_batch in self._reader.device_batches():
            current = [r._replace(arguments=(s,)) for r, s in zip(requests, states, strict=True)]
            states = _on_batch(_update, current, device_batch, self.options.method, n_rows)
        return states


def _on_batch(
    function: Callable[..., PyTree],
    requests: list[Request],
    device_batch: tuple[Any, Array],
    *common: Any,
) -> list[PyTree]:
    """``function(part, *common, *arguments)`` for each restart of each request, on one batch."""
    calls = []
    for problem, arguments in requests:
        inputs = (
            PartProblem(problem.model, device_batch[0], problem.fixed, device_batch[1]),
            arguments,
            *common,
        )
        calls.append((program(_batched, *inputs, function=function), inputs))
    tasks = [functools.partial(_wait_for, *call) for call in calls]
    return threads.perform(tasks, all(compiled.self_contained for compiled, _ in calls))


def _wait_for(compiled: Program, inputs: tuple[Any, ...]) -> PyTree:
    # Waiting keeps the reader from queueing the whole stream on the device.
    return jax.block_until_ready(compiled(*inputs))


def _batched(
    part: PartProblem, arguments: PyTree, *common: Any, function: Callable[..., Any]
) -> PyTree:
    return vmap_restarts(lambda own: function(part, *common, *own))(arguments)


def _e_step(part: PartProblem, params: Params, options: dict[str, Any]) -> PyTree:
    return part.e_step(params, **options)


def _log_likelihood(part: PartProblem, params: Params, options: dict[str, Any]) -> Scalar:
    return part.e_step(params, **options)[1]


def _q(part: PartProblem, params: Params, at: tuple[Params, dict[str, Any]]) -> Scalar:
    return part.likelihood_q(params, part.e_step(at[0], **at[1])[0])


def _update(part: PartProblem, method: Any, n_rows: Scalar, state: PyTree) -> PyTree:
    """The method's state after each of its own batches of the part's real rows."""
    n = part.counted.sum().astype(jnp.int32)
    size = min(method.batch_size, len(part.counted))
    count = -(-n // size)

    def take_in(which: Array, state: PyTree) -> PyTree:
        # Batches stride through the part, so that sorted data is mixed at least that far.
        index = which + count * jnp.arange(size)
        counted = (index < n).astype(part.counted.dtype)
        batch = part.replace(data=part.model.take(part.data, index % n), counted=counted)
        return method.update(batch, state, counted.sum() / n_rows)

    return lax.fori_loop(jnp.int32(0), count, take_in, state)


def _q_and_gradient(
    part: PartProblem, vector: Array, origin: Params, at: Any
) -> tuple[Scalar, Array]:
    """A part's share of Q and of its gradient."""
    coordinates, (stats, _) = part.reparameterise(origin), part.e_step(at[0], **at[1])
    return jax.value_and_grad(lambda v: part.likelihood_q(coordinates.params(v), stats))(vector)


def _for_each_restart(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.jit(lambda problem, *rest: jax.vmap(lambda *own: function(problem, *own))(*rest))


@_for_each_restart
def _begin_bfgs(problem: Problem, origin: Params) -> PyTree:
    return bfgs.begin(problem.reparameterise(origin), _BFGS_STEPS)


@_for_each_restart
def _update_bfgs(
    problem: Problem, origin: Params, state: bfgs.BFGSState, q: tuple[Scalar, Array]
) -> PyTree:
    coordinates = problem.reparameterise(origin)
    prior = jax.value_and_grad(lambda v: problem.log_prior(coordinates.params(v)))(state.trial)
    updated = bfgs.tell(coordinates, state, q[0] + prior[0], q[1] + prior[1])
    return numerics.select(state.done, state, updated)


@_for_each_restart
def _end_bfgs(problem: Problem, origin: Params, state: bfgs.BFGSState) -> Params:
    return ascent.best_params(problem.reparameterise(origin), state)


_replay = jax.jit(replay.step)
_add = jax.jit(jax.vmap(moments.add))
