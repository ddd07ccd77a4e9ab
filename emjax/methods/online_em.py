"""Stepwise EM, for data that is seen a batch at a time."""

import numbers
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.numerics import moments
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar, Stats
from emjax.methods.common.needs import require_additive
from emjax.methods.common.subsets import Subsets

# The batches' order leaves an error that fades only as a power of the passes. Gains under this
# many nats are not worth waiting for.
_NOISE = 5e-3


@runtime_checkable
class Streamed(Protocol):
    """A problem whose rows are not in memory, and which therefore makes the pass itself."""

    def sweep(self, method: Method, state: PyTree) -> PyTree:
        """Call `Method.update` on each batch in turn, and return the final state."""


class Running(NamedTuple):
    """The state of stepwise EM.

    Attributes:
        params: the latest iterate.
        stats: the running statistics, scaled to all the rows.
        seen: how many batches they have taken in.
        average: of the iterates of this pass.
        weight: the total weight in that average.
    """

    params: Params
    stats: Stats
    seen: Scalar
    average: Params
    weight: Scalar


class OnlineEM(Method):
    """Cappé and Moulines's stepwise EM, with averaging.

    Batch t moves the running statistics towards its own, scaled to all the rows,

        s ← (1 - γ) s + γ sₜ,    γ = (t + 2)^-decay,

    and an M-step follows. An iteration is one pass, and yields the average of its iterates. A full
    E-step then measures that average, so a pass costs two. The one at the start also gives the
    first s, so that no category or component dies for being absent from the first batch.

    Args:
        batch_size: the most rows, or sequences, in a batch.
        decay: over 0.5 and at most 1. Lower values forget sooner.
    """

    monotone = False
    by_batches = True

    def __init__(self, batch_size: int, decay: float = 0.6) -> None:
        if not isinstance(decay, float | numbers.Real) or not 0.5 < decay <= 1:
            raise ValueError(f"decay must be over 0.5 and at most 1, not {decay!r}.")
        self.batch_size = whole_number("batch_size", batch_size)
        self.decay = float(decay)

    def validate(self, problem: Problem) -> None:
        require_additive(self, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> Running:
        zero = jnp.zeros((), numerics.float_dtype())
        return Running(params, problem.blank_statistics(params), zero, params, zero)

    def step(self, problem: Problem, state: Running) -> tuple[Running, Report]:
        stats, log_likelihood = problem.e_step(state.average)
        objective = log_likelihood + problem.log_prior(state.average)
        report = Report(state.average, log_likelihood, objective, n_evaluations=2, noise=_NOISE)
        stats = numerics.select(state.seen == 0, stats, state.stats)
        state = state._replace(stats=stats, weight=jnp.zeros_like(state.weight))
        if isinstance(problem, Streamed):
            return problem.sweep(self, state), report
        return _sweep(problem, self, state), report

    def update(self, batch: Problem, state: Running, share: Scalar) -> Running:
        rate = (state.seen + 2) ** -self.decay
        own = moments.scale(batch.e_step(state.params)[0], rate / share)
        stats = moments.add(moments.scale(state.stats, 1 - rate), own)
        params = batch.m_step(state.params, stats)
        # Later iterates count for more, so that a first pass is not held back by its start.
        weight = (state.seen + 1) * share
        total = state.weight + weight
        average = jax.tree.map(
            lambda old, new: new + state.weight / total * (old - new), state.average, params
        )
        return Running(params, stats, state.seen + 1, average, total)


def _sweep(problem: Problem, method: OnlineEM, state: Running) -> Running:
    """The state after `OnlineEM.update` has seen every batch."""
    count = -(-problem.model.n_rows(problem.data) // method.batch_size)
    batches = Subsets(problem, count)

    def take_in(which: Array, state: Running) -> Running:
        return batches.apply(lambda batch, share: method.update(batch, state, share), which)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), take_in, state)
