"""Damped Anderson acceleration with restarts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.numerics import linalg
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common.accelerator import Accelerator, Proposal, Visit
from emjax.methods.common.space import flatten, without_units

# The defaults of the R package daarem.
_BASE = 1.2
_HALF_LIFE = 25
_DIP = 0.01


class History(NamedTuple):
    """The iterates since the last restart.

    Attributes:
        image: the EM step from the last iterate.
        residual: that image less the iterate.
        objective: at the last iterate; -inf before the first.
        images: ``(m, size)``, differences of successive images; zero rows are unused.
        residuals: the same for residuals.
        used: how many rows are in use.
        leapt: whether the point proposed is an extrapolation.
        trust: how far the damping has been relaxed.
        milestone: the objective at the last restart.
        travelled: the sum of the sizes of the residuals, by entry.
    """

    image: Array
    residual: Array
    objective: Scalar
    images: Array
    residuals: Array
    used: Array
    leapt: Array
    trust: Scalar
    milestone: Scalar
    travelled: Array


class Anderson(Accelerator):
    """Anderson acceleration, damped and restarted as in Henderson and Varadhan's DAAREM.

    With f the EM step less its starting point, and the columns of F and G the recent changes in f
    and in the step's end point g, the next point is g - G γ, where γ minimises

        ‖f - F γ‖² + λ ‖γ‖².

    The ridge λ shrinks ‖γ‖² to a share 1 / (1 + 1.2^(25 - s)) of its least-squares value, where s
    counts the extrapolations that succeeded. One that loses over 0.01 nat gives way to EM's step,
    and so does one that points against that step.

    Args:
        order: how many changes are gathered before all are dropped; at most half the parameters.
    """

    patience = 10

    def __init__(self, order: int = 5) -> None:
        self.order = whole_number("order", order)

    def blank(self, problem: Problem, params: Params) -> History:
        point = flatten(params)
        rows = jnp.zeros((min(self.order, -(-len(point) // 2)), len(point)), point.dtype)
        zeros, lowest = jnp.zeros_like(point), jnp.array(-jnp.inf, point.dtype)
        used, trust = jnp.int32(0), jnp.zeros_like(lowest)
        return History(
            point, zeros, lowest, rows, rows, used, jnp.array(False), trust, lowest, zeros
        )

    def forget(self, memory: History) -> History:
        trust = jnp.maximum(memory.trust - len(memory.images), -2 * _HALF_LIFE)
        lowest = jnp.full_like(trust, -jnp.inf)
        return memory._replace(
            objective=lowest, used=jnp.int32(0), leapt=jnp.array(False), trust=trust
        )

    def propose(self, problem: Problem, memory: History, visit: Visit) -> Proposal:
        order, residual = len(memory.images), visit.image - visit.point
        follows = memory.objective > -jnp.inf
        restarts = memory.used == order
        row, slots = jnp.where(restarts, 0, memory.used), jnp.arange(order)[:, None]

        def append(rows: Array, change: Array) -> Array:
            return jnp.where(slots < row, rows, jnp.where((slots == row) & follows, change, 0))

        sank = restarts & (visit.objective < memory.milestone - visit.noise)
        history = History(
            image=visit.image,
            residual=residual,
            objective=visit.objective,
            images=append(memory.images, visit.image - memory.image),
            residuals=append(memory.residuals, residual - memory.residual),
            used=row + follows,
            leapt=follows,
            trust=jnp.maximum(
                memory.trust + memory.leapt - order * sank.astype(float), -2 * _HALF_LIFE
            ),
            milestone=jnp.where(restarts, visit.objective, memory.milestone),
            travelled=memory.travelled + jnp.abs(residual),
        )
        vectors = jnp.vstack([history.residuals, residual])
        vectors = without_units(vectors, visit.point, history.travelled)
        share = 1 / (1 + _BASE ** (_HALF_LIFE - history.trust))
        gamma = _shrunk_fit(vectors[:-1], vectors[-1], share)
        leap = visit.image - (gamma[:, None] * history.images).sum(axis=0)
        # A saddle is a fixed point too, and a leap against EM's own direction heads for one.
        ahead = without_units(leap - visit.point, visit.point, history.travelled) * vectors[-1]
        history = history._replace(leapt=follows & (ahead.sum() > 0))

        dipped = memory.leapt & (visit.objective < memory.objective - _DIP - visit.noise)
        failed = dipped | (visit.objective == -jnp.inf)
        history = numerics.select(failed, memory._replace(leapt=jnp.array(False)), history)
        return Proposal(history, leap, history.image, history.leapt)


def _shrunk_fit(rows: Array, target: Array, share: Scalar) -> Array:
    """The ridge regression of ``target`` on ``rows`` with ``share`` of the full squared norm."""
    gram = numerics.matmul(rows, rows.T)
    moments = (rows * target).sum(axis=1)
    squares = linalg.diagonal(gram)
    floor = jnp.where(squares > 0, 8 * numerics.epsilon() * squares, 1)

    # Newton's method on 1 / ‖γ‖, which is nearly linear in the ridge, from a ridge of zero.
    def refine(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, ridge, wanted = carry
        whitener, _ = linalg.whiten(gram + jnp.diag(floor + ridge))
        gamma = (whitener * (whitener * moments).sum(axis=1, keepdims=True)).sum(axis=0)
        size, slope = (gamma**2).sum(), ((whitener * gamma).sum(axis=1) ** 2).sum()
        wanted = jnp.where(i == 0, share * size, wanted)
        excess = jnp.sqrt(numerics.divide(size, wanted, 1)) - 1
        return gamma, ridge + excess * numerics.divide(size, slope), wanted

    zero = jnp.zeros_like(share)
    return lax.fori_loop(0, 4, refine, (moments, zero, zero))[0]
