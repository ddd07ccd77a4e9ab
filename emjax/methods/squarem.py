"""Squared extrapolation."""

from typing import NamedTuple

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common.accelerator import Accelerator, Proposal, Visit
from emjax.methods.common.space import flatten, without_units

_GROWTH = 4.0
_DIP = 1.0  # How many nats a cycle may lose.
_OPEN, _EXTRAPOLATE, _STABILISE = range(3)


class Cycle(NamedTuple):
    """A cycle of SQUAREM in progress.

    Attributes:
        phase: what the next visit is for.
        objective: where the cycle opened.
        first: the first EM step, r.
        second: the point after two EM steps.
        longest: the limit on the step length.
        capped: whether the last length was at that limit.
        travelled: the sum of the sizes of the first steps, by entry.
    """

    phase: Array
    objective: Scalar
    first: Array
    second: Array
    longest: Scalar
    capped: Array
    travelled: Array


class SQUAREM(Accelerator):
    """Varadhan and Roland's squared extrapolation, with their third step length.

    With r the first of two EM steps from θ and v the second less the first, a cycle leaps to

        θ + 2 a r + a² v,    a = ‖r‖ / ‖v‖,

    and takes one more EM step to stabilise. The length a is at least 1, which is plain EM, and at
    most a limit that grows fourfold whenever it binds. A cycle that loses more than a nat falls
    back on the two EM steps.
    """

    patience = 9

    def blank(self, problem: Problem, params: Params) -> Cycle:
        point = flatten(params)
        lowest, one = jnp.array(-jnp.inf, point.dtype), jnp.ones((), point.dtype)
        zeros = jnp.zeros_like(point)
        return Cycle(jnp.int32(_OPEN), lowest, zeros, point, one, jnp.array(False), zeros)

    def forget(self, memory: Cycle) -> Cycle:
        return memory._replace(
            phase=jnp.int32(_OPEN),
            objective=jnp.full_like(memory.objective, -jnp.inf),
            longest=jnp.maximum(memory.longest / _GROWTH, 1),
            capped=jnp.array(False),
        )

    def propose(self, problem: Problem, memory: Cycle, visit: Visit) -> Proposal:
        opens, extrapolates = memory.phase == _OPEN, memory.phase == _EXTRAPOLATE
        step = visit.image - visit.point
        r, v = memory.first, step - memory.first
        sizes = (without_units(jnp.stack([r, v]), visit.point, memory.travelled) ** 2).sum(axis=1)
        length = jnp.sqrt(numerics.divide(sizes[0], sizes[1], jnp.inf))
        length = jnp.clip(length, 1, memory.longest)
        leaps = extrapolates & (length > 1.01)
        # The formula, measured from the second EM step, which keeps more digits.
        leap = visit.image + (length - 1) * (2 * r + (length + 1) * v)

        # A cycle that reached the limit raises it, once the next has opened without a fall.
        raised = jnp.where(opens & memory.capped, _GROWTH * memory.longest, memory.longest)
        onward = Cycle(
            phase=jnp.int32(_EXTRAPOLATE) * opens + jnp.int32(_STABILISE) * leaps,
            objective=jnp.where(opens, visit.objective, memory.objective),
            first=step,
            second=jnp.where(extrapolates, visit.image, memory.second),
            longest=raised,
            capped=jnp.where(extrapolates, length == memory.longest, memory.capped & ~opens),
            travelled=memory.travelled + jnp.where(opens, jnp.abs(step), 0),
        )
        dipped = opens & (visit.objective < memory.objective - _DIP - visit.noise)
        failed = dipped | (visit.objective == -jnp.inf)
        return Proposal(
            memory=numerics.select(failed, self.forget(memory), onward),
            leap=leap,
            anchor=jnp.where(failed, memory.second, visit.image),
            leaps=leaps & ~failed,
            reportable=memory.phase != _STABILISE,
        )
