"""EM with the α-logarithm."""

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.numerics import moments
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Stats
from emjax.methods.common.accelerator import Accelerator, Proposal, Visit
from emjax.methods.common.space import flatten


class Past(NamedTuple):
    """The statistics of the step before, if it is ``known``."""

    stats: Stats
    known: Array


class AlphaEM(Accelerator):
    """Matsuyama's α-EM, in the causal form that he gave for the α-HMM.

    Putting the α-logarithm in place of the logarithm weighs the posterior by the likelihood ratio
    of new to old parameters, to the power β = (1 + α) / 2. Shifting that ratio one iteration back
    and expanding it to first order leaves the ordinary M-step, on the statistics

        (1 + β) sₜ - β sₜ₋₁.

    A step that would lower the objective gives way to EM's.

    Args:
        alpha: from -1, which is plain EM, to 1. The slower EM is, the nearer to 1 the best value.
    """

    patience = 1

    def __init__(self, alpha: float) -> None:
        if not numerics.is_traced(alpha):
            if not isinstance(alpha, float | numbers.Real) or not -1 <= alpha <= 1:
                raise ValueError(f"alpha must be from -1, which is plain EM, to 1, not {alpha!r}.")
            alpha = float(alpha)
        self.alpha = alpha

    def validate(self, problem: Problem) -> None:
        super().validate(problem)
        if not problem.keeps_statistics:
            raise ValueError(
                "AlphaEM extrapolates statistics, which a stream cannot keep for a model that is "
                "not additive. Use em.SQUAREM(), or pass the data whole."
            )

    def blank(self, problem: Problem, params: Params) -> Past:
        return Past(problem.blank_statistics(params), jnp.array(False))

    def forget(self, memory: Past) -> Past:
        return memory._replace(known=jnp.array(False))

    def propose(self, problem: Problem, memory: Past, visit: Visit) -> Proposal:
        beta = (1 + self.alpha) / 2
        ahead = moments.add(
            moments.scale(visit.stats, 1 + beta), moments.scale(memory.stats, -beta)
        )
        # Whole numbers, such as indices, cannot be extrapolated.
        ahead = jax.tree.map(
            lambda new, old: new if jnp.result_type(old) == new.dtype else old, ahead, visit.stats
        )
        leap = flatten(problem.m_step(visit.params, ahead))
        leaps = memory.known & (beta > 0)
        return Proposal(Past(visit.stats, jnp.array(True)), leap, visit.image, leaps)
