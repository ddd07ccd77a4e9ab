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


class Ledger(NamedTuple):
    """The parameters, and each block's latest statistics, stacked, once they are ``filled``."""

    params: Params
    stats: Stats
    filled: Array


class IncrementalEM(Method):
    """Neal and Hinton's incremental EM: an M-step after the E-step of each block of rows.

    The M-step uses the latest statistics of all blocks, so it ends at a fixed point of EM. An
    iteration is one pass. ``objective`` and ``history`` hold the free energy, the lower bound
    that every step raises, which meets the log-likelihood at convergence.

    Args:
        n_blocks: how many blocks the rows are shared among.
    """

    reports_likelihood = False
    needs_rows = True

    def __init__(self, n_blocks: int) -> None:
        self.n_blocks = whole_number("n_blocks", n_blocks)

    def validate(self, problem: Problem) -> None:
        require_additive(self, problem)
        require_q(self, problem)
        check_count("n_blocks", self.n_blocks, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> Ledger:
        blank = problem.blank_statistics(params)
        stacked = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self.n_blocks, 0), blank)
        return Ledger(params, stacked, jnp.array(False))

    def step(self, problem: Problem, ledger: Ledger) -> tuple[Ledger, Report]:
        blocks, blank = Subsets(problem, self.n_blocks), problem.blank_statistics(ledger.params)

        # Subtracting a block's old statistics would let rounding build up. So the total is that
        # of the blocks already renewed in this pass, plus that of those still to come.
        def gather(total: Stats, stats: Stats) -> tuple[Stats, Stats]:
            return (moments.add(total, stats),) * 2

        def renew(carry: PyTree, inputs: PyTree) -> PyTree:
            (params, renewed), (which, to_come) = carry, inputs
            new = problem.m_step(params, moments.add(renewed, to_come))
            params = numerics.select(ledger.filled, new, params)
            stats, log_likelihood = blocks.apply(lambda block, _: block.e_step(params), which)
            return (params, moments.add(renewed, stats)), (params, stats, log_likelihood)

        _, to_come = lax.scan(gather, blank, ledger.stats, reverse=True)
        inputs = jnp.arange(self.n_blocks, dtype=jnp.int32), to_come
        (params, _), (seen_at, stats, parts) = lax.scan(renew, (ledger.params, blank), inputs)

        def gain_since(then: Params, stats: Stats) -> Scalar:
            model, data = problem.model, problem.data
            return model.q(params, stats, data) - model.q(then, stats, data)

        bound = (parts + jax.vmap(gain_since)(seen_at, stats)).sum()
        report = Report(params, bound, bound + problem.log_prior(params))
        return Ledger(params, stats, jnp.array(True)), report
