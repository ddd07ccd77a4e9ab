"""EM with the α-logarithm."""

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.numerics import moments
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Stats
from emjax.methods.common.accelerator import Accelerator, Evaluation, Proposal
from emjax.methods.common.space import flatten


class AlphaEMState(NamedTuple):
    """The statistics of the previous E-step, and whether there has been one since a restart."""

    previous_stats: Stats
    has_previous: Array


class AlphaEM(Accelerator):
    """Matsuyama's α-EM, which accelerates EM by extrapolating the expected statistics.

    Putting the α-logarithm in place of the logarithm weighs the posterior by the likelihood ratio
    of new to old parameters, to the power β = (1 + α) / 2. As in the α-HMM, that ratio is shifted
    one iteration back and expanded to first order. What remains is the ordinary M-step, on

        (1 + β) sₜ - β sₜ₋₁,

    where sₜ holds the statistics of E-step t. A step that would lower the objective is replaced by
    EM's step.

    Args:
        alpha: from -1, which is plain EM, to 1. The slower EM is, the nearer to 1 the best value.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.AlphaEM(0.5)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Matsuyama (2003). The α-EM algorithm: surrogate likelihood maximization using α-logarithmic
        information measures. IEEE Transactions on Information Theory.

        Matsuyama (2011). Hidden Markov model estimation based on alpha-EM algorithm: discrete and
        continuous alpha-HMMs. International Joint Conference on Neural Networks.
    """

    patience = 1

    def __init__(self, alpha: float) -> None:
        if not numerics.is_traced(alpha):
            if not isinstance(alpha, float | numbers.Real) or not -1 <= alpha <= 1:
                raise ValueError(f"alpha must be from -1, which is plain EM, to 1, not {alpha!r}.")
            alpha = float(alpha)
        self.alpha = alpha

    def validate(self, problem: Problem) -> None:
        if not problem.keeps_statistics:
            raise ValueError(
                "AlphaEM extrapolates statistics, which a stream cannot keep for a model that is "
                "not additive. Use em.SQUAREM(), or pass the data whole."
            )

    def init_memory(self, problem: Problem, params: Params) -> AlphaEMState:
        return AlphaEMState(problem.blank_statistics(params), jnp.array(False))

    def forget(self, memory: AlphaEMState) -> AlphaEMState:
        return memory._replace(has_previous=jnp.array(False))

    def propose(self, problem: Problem, memory: AlphaEMState, evaluation: Evaluation) -> Proposal:
        beta = (1 + self.alpha) / 2
        stats = moments.add(
            moments.scale(evaluation.stats, 1 + beta), moments.scale(memory.previous_stats, -beta)
        )
        # Integer statistics, such as indices, cannot be extrapolated. Scaling has turned them into
        # floats, so they are recognised by their changed type and put back.
        stats = jax.tree.map(
            lambda new, old: new if jnp.result_type(old) == new.dtype else old,
            stats,
            evaluation.stats,
        )
        return Proposal(
            memory=AlphaEMState(evaluation.stats, jnp.array(True)),
            extrapolated=flatten(problem.m_step(evaluation.params, stats)),
            fallback=evaluation.em_update,
            extrapolates=memory.has_previous & (beta > 0),
        )
