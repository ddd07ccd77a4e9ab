"""Stepwise EM, for data that is seen a batch at a time."""

import math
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

# The order of the batches leaves an error that fades only as a power of the number of passes. The
# stopping rule is told to treat gains of fewer nats than this as noise.
_NOISE = 5e-3


@runtime_checkable
class Streamed(Protocol):
    """A problem whose rows are not in memory, and which therefore makes the pass itself."""

    def sweep(self, method: Method, state: PyTree) -> PyTree:
        """Call `Method.update` on each batch in turn, and return the final state."""


class OnlineEMState(NamedTuple):
    """The state of stepwise EM.

    Attributes:
        params: the latest iterate.
        stats: the running statistics, scaled to all the rows.
        n_batches: how many batches have gone into the statistics.
        average: the weighted average of the iterates of this pass.
        weight: the total weight in that average.
    """

    params: Params
    stats: Stats
    n_batches: Scalar
    average: Params
    weight: Scalar


class OnlineEM(Method):
    """Stepwise EM with averaging, for a rough fit from a few passes over very many rows.

    Batch t moves the running statistics s towards its own statistics sₜ, scaled up to all the rows,

        s ← (1 - γ) s + γ sₜ,    γ = (t + 2)^-decay,

    and an M-step follows. An iteration is one pass, and yields the average of its iterates. A full
    E-step then evaluates that average, so an iteration costs two E-steps. The first full E-step
    also initialises s, so that a category or component that the first batch lacks does not vanish.

    Args:
        batch_size: the most rows, or sequences, in a batch.
        decay: over 0.5 and at most 1. Lower values forget sooner.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.OnlineEM(batch_size=68)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Cappé and Moulines (2009). On-line expectation-maximization algorithm for latent data
        models. Journal of the Royal Statistical Society, Series B.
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

    def init(self, problem: Problem, params: Params, key: Key) -> OnlineEMState:
        zero = jnp.zeros((), numerics.float_dtype())
        return OnlineEMState(params, problem.blank_statistics(params), zero, params, zero)

    def step(self, problem: Problem, state: OnlineEMState) -> tuple[OnlineEMState, Report]:
        stats, log_likelihood = problem.e_step(state.average)
        objective = log_likelihood + problem.log_prior(state.average)
        report = Report(state.average, log_likelihood, objective, n_evaluations=2, noise=_NOISE)
        stats = numerics.select(state.n_batches == 0, stats, state.stats)
        state = state._replace(stats=stats, weight=jnp.zeros_like(state.weight))
        if isinstance(problem, Streamed):
            return problem.sweep(self, state), report
        return _sweep(problem, self, state), report

    def update(self, batch: Problem, state: OnlineEMState, share: Scalar) -> OnlineEMState:
        rate = (state.n_batches + 2) ** -self.decay
        batch_stats = moments.scale(batch.e_step(state.params)[0], rate / share)
        stats = moments.add(moments.scale(state.stats, 1 - rate), batch_stats)
        params = batch.m_step(state.params, stats)
        # Later iterates get more weight, so that a poor start does not spoil the first average.
        weight = (state.n_batches + 1) * share
        total = state.weight + weight
        average = jax.tree.map(
            lambda old, new: new + state.weight / total * (old - new), state.average, params
        )
        return OnlineEMState(params, stats, state.n_batches + 1, average, total)


def _sweep(problem: Problem, method: OnlineEM, state: OnlineEMState) -> OnlineEMState:
    """Call `OnlineEM.update` on each batch of data in memory, and return the final state."""
    count = math.ceil(problem.model.n_rows(problem.data) / method.batch_size)
    batches = Subsets(problem, count)

    def update_on_batch(which: Array, state: OnlineEMState) -> OnlineEMState:
        return batches.apply(lambda batch, share: method.update(batch, state, share), which)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), update_on_batch, state)
