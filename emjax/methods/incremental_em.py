"""EM with a partial E-step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.numerics import moments
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar, Stats
from emjax.methods.common.needs import require_additive, require_q
from emjax.methods.common.subsets import Subsets, check_count


class IncrementalEMState(NamedTuple):
    """The state of `IncrementalEM`.

    Attributes:
        params: the latest parameters.
        stats: each block's latest statistics, stacked along a leading axis.
        filled: false during the first pass, which only fills in the statistics.
    """

    params: Params
    stats: Stats
    filled: Array


class IncrementalEM(Method):
    """Incremental EM: an M-step follows the E-step of each block of rows.

    The M-step uses the latest statistics of all blocks, so the method ends at a fixed point of EM.
    An iteration is one pass over the blocks. ``objective`` and ``history`` hold the free energy: a
    lower bound that every step raises, and that meets the log-likelihood at convergence.

    Args:
        n_blocks: how many blocks the rows are shared among.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.IncrementalEM(4)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Neal and Hinton (1998). A view of the EM algorithm that justifies incremental, sparse, and
        other variants. In Learning in Graphical Models.
    """

    reports_likelihood = False
    needs_rows = True

    def __init__(self, n_blocks: int) -> None:
        self.n_blocks = whole_number("n_blocks", n_blocks)

    def validate(self, problem: Problem) -> None:
        require_additive(self, problem)
        require_q(self, problem)
        check_count("n_blocks", self.n_blocks, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> IncrementalEMState:
        no_stats = problem.blank_statistics(params)
        stacked = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self.n_blocks, 0), no_stats)
        return IncrementalEMState(params, stacked, jnp.array(False))

    def step(
        self, problem: Problem, state: IncrementalEMState
    ) -> tuple[IncrementalEMState, Report]:
        blocks = Subsets(problem, self.n_blocks)
        no_stats = problem.blank_statistics(state.params)

        # Subtracting a block's old statistics from a running total would let rounding build up. So
        # the total is a sum of two parts: the new statistics of the blocks that this pass has been
        # through, and the old statistics of the blocks still to come.
        def accumulate(total: Stats, stats: Stats) -> tuple[Stats, Stats]:
            total = moments.add(total, stats)
            return total, total

        def update_block(carry: tuple[Params, Stats], inputs: tuple[Array, Stats]) -> PyTree:
            params, done = carry
            which, to_come = inputs
            new = problem.m_step(params, moments.add(done, to_come))
            params = numerics.select(state.filled, new, params)
            stats, log_likelihood = blocks.apply(lambda block, _: block.e_step(params), which)
            return (params, moments.add(done, stats)), (params, stats, log_likelihood)

        _, to_come = lax.scan(accumulate, no_stats, state.stats, reverse=True)
        inputs = (jnp.arange(self.n_blocks, dtype=jnp.int32), to_come)
        (params, _), by_block = lax.scan(update_block, (state.params, no_stats), inputs)
        e_step_params, stats, log_likelihoods = by_block

        # A block's free energy is its log-likelihood at its E-step, plus the gain in its Q since.
        def gain_in_q(earlier: Params, stats: Stats) -> Scalar:
            model, data = problem.model, problem.data
            return model.q(params, stats, data) - model.q(earlier, stats, data)

        free_energy = (log_likelihoods + jax.vmap(gain_in_q)(e_step_params, stats)).sum()
        report = Report(params, free_energy, free_energy + problem.log_prior(params))
        return IncrementalEMState(params, stats, jnp.array(True)), report
