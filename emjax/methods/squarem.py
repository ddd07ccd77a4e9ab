"""Squared extrapolation."""

from typing import NamedTuple

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common.accelerator import Accelerator, Evaluation, Proposal
from emjax.methods.common.space import flatten, without_units

# The defaults of the R package SQUAREM: the factor by which the limit on the step length changes,
# and how many nats a cycle may lose.
_LIMIT_FACTOR = 4.0
_MAX_LOSS = 1.0
# A step length of 1 is plain EM. One this close to it is not worth the step that stabilises it.
_MIN_LENGTH = 1.01
# The three EM steps of a cycle. The last starts from the extrapolated point.
_FIRST, _SECOND, _STABILISING = range(3)


class SQUAREMState(NamedTuple):
    """A cycle of SQUAREM in progress.

    Attributes:
        phase: which of the cycle's three EM steps comes next.
        start_objective: the objective at the start of the cycle.
        last_step: the change that the last EM step made. In the second phase this is r.
        second_update: the point after the cycle's first two EM steps.
        max_length: the limit on the step length.
        at_limit: whether the last step length was at that limit.
        travelled: the sum of ``abs(r)`` over all cycles, which gives each entry its unit.
    """

    phase: Array
    start_objective: Scalar
    last_step: Array
    second_update: Array
    max_length: Scalar
    at_limit: Array
    travelled: Array


class SQUAREM(Accelerator):
    """Squared extrapolation: a safe acceleration of EM for any model, and the usual default.

    A cycle takes two EM steps from θ. With r the first step and v the second less the first, it
    extrapolates to

        θ + 2 a r + a² v,    a = ‖r‖ / ‖v‖,

    and takes one more EM step to stabilise. This is the paper's third step length. The length a is
    at least 1, which is plain EM, and at most a limit that grows fourfold whenever it is reached. A
    cycle that loses more than a nat falls back on its two EM steps.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.SQUAREM()
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Varadhan and Roland (2008). Simple and globally convergent methods for accelerating the
        convergence of any EM algorithm. Scandinavian Journal of Statistics.
    """

    patience = 9  # Three cycles.

    def init_memory(self, problem: Problem, params: Params) -> SQUAREMState:
        point = flatten(params)
        return SQUAREMState(
            phase=jnp.int32(_FIRST),
            start_objective=jnp.array(-jnp.inf, point.dtype),
            last_step=jnp.zeros_like(point),
            second_update=point,
            max_length=jnp.ones((), point.dtype),
            at_limit=jnp.array(False),
            travelled=jnp.zeros_like(point),
        )

    def forget(self, memory: SQUAREMState) -> SQUAREMState:
        return memory._replace(
            phase=jnp.int32(_FIRST),
            start_objective=jnp.full_like(memory.start_objective, -jnp.inf),
            max_length=jnp.maximum(memory.max_length / _LIMIT_FACTOR, 1),
            at_limit=jnp.array(False),
        )

    def propose(self, problem: Problem, memory: SQUAREMState, evaluation: Evaluation) -> Proposal:
        is_first = memory.phase == _FIRST
        is_second = memory.phase == _SECOND
        point, em_update, objective = evaluation.point, evaluation.em_update, evaluation.objective
        step = em_update - point

        # The extrapolation is computed in every phase, and used only in the second.
        r = memory.last_step
        v = step - r
        squared_norms = (without_units(jnp.stack([r, v]), point, memory.travelled) ** 2).sum(axis=1)
        length = jnp.sqrt(numerics.divide(squared_norms[0], squared_norms[1], jnp.inf))
        length = jnp.clip(length, 1, memory.max_length)
        extrapolates = is_second & (length > _MIN_LENGTH)
        # This is θ + 2 a r + a² v, measured from the second EM update, which keeps more digits.
        extrapolated = em_update + (length - 1) * (2 * r + (length + 1) * v)

        # A cycle that reached the limit raises it, but only once the next cycle begins and shows
        # that the extrapolation did not fail.
        raises_limit = is_first & memory.at_limit
        state = SQUAREMState(
            # If neither term applies, the sum is _FIRST.
            phase=jnp.int32(_SECOND) * is_first + jnp.int32(_STABILISING) * extrapolates,
            start_objective=jnp.where(is_first, objective, memory.start_objective),
            last_step=step,
            second_update=jnp.where(is_second, em_update, memory.second_update),
            max_length=jnp.where(
                raises_limit, _LIMIT_FACTOR * memory.max_length, memory.max_length
            ),
            at_limit=jnp.where(is_second, length == memory.max_length, memory.at_limit & ~is_first),
            travelled=memory.travelled + jnp.where(is_first, jnp.abs(step), 0),
        )
        fell = is_first & (objective < memory.start_objective - _MAX_LOSS - evaluation.noise)
        failed = fell | (objective == -jnp.inf)
        return Proposal(
            memory=numerics.select(failed, self.forget(memory), state),
            extrapolated=extrapolated,
            fallback=jnp.where(failed, memory.second_update, em_update),
            extrapolates=extrapolates & ~failed,
            reportable=memory.phase != _STABILISING,
        )
