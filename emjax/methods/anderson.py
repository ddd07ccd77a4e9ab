"""Damped Anderson acceleration with restarts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.numerics import linalg
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common.accelerator import Accelerator, Evaluation, Proposal
from emjax.methods.common.space import flatten, without_units

# The defaults of the R package daarem: the two constants of the damping schedule, the floor on its
# count of successes, and how many nats an extrapolation may lose.
_DAMPING_BASE = 1.2
_DAMPING_MIDPOINT = 25
_MIN_SUCCESSES = -2 * _DAMPING_MIDPOINT
_MAX_LOSS = 0.01
# The equation for the ridge is nearly linear, so this many Newton steps solve it well enough.
_RIDGE_STEPS = 4


class AndersonState(NamedTuple):
    """The iterates since the last restart, which happens whenever the history is full.

    Attributes:
        em_update: the EM update g of the last iterate.
        residual: f, which is g less that iterate.
        objective: the objective at the last iterate; -inf if there is none.
        update_changes: ``(order, size)``, the differences of successive g. Unused rows are zero.
        residual_changes: the same for f.
        n_used: how many rows are in use.
        extrapolated: whether the proposed point is an extrapolation.
        successes: s, which rises by 1 with each successful extrapolation and falls after failures.
        restart_objective: the objective at the last restart.
        travelled: the sum of ``abs(f)`` over all iterates, which gives each entry its unit.
    """

    em_update: Array
    residual: Array
    objective: Scalar
    update_changes: Array
    residual_changes: Array
    n_used: Array
    extrapolated: Array
    successes: Scalar
    restart_objective: Scalar
    travelled: Array


class Anderson(Accelerator):
    """Anderson acceleration: a least-squares mix of recent EM steps, damped and restarted (DAAREM).

    Let g be the EM update of the current point, and f the step from that point to g. The columns of
    F and G hold the recent changes in f and in g. The next point is g - G γ, where γ minimises

        ‖f - F γ‖² + λ ‖γ‖².

    The ridge λ shrinks ‖γ‖² to a share 1 / (1 + 1.2^(25 - s)) of its least-squares value, where s
    counts the extrapolations that succeeded. The method takes EM's step instead if an extrapolation
    loses more than 0.01 nat, or points against EM's step.

    Args:
        order: how many changes are gathered before all are dropped. At most half the number of
            parameters is used.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.Anderson(order=5)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Henderson and Varadhan (2019). Damped Anderson acceleration with restarts and monotonicity
        control for accelerating EM and EM-like algorithms. Journal of Computational and Graphical
        Statistics.
    """

    patience = 10

    def __init__(self, order: int = 5) -> None:
        self.order = whole_number("order", order)

    def init_memory(self, problem: Problem, params: Params) -> AndersonState:
        point = flatten(params)
        order = min(self.order, (len(point) + 1) // 2)
        no_changes = jnp.zeros((order, len(point)), point.dtype)
        lowest = jnp.array(-jnp.inf, point.dtype)
        return AndersonState(
            em_update=point,
            residual=jnp.zeros_like(point),
            objective=lowest,
            update_changes=no_changes,
            residual_changes=no_changes,
            n_used=jnp.int32(0),
            extrapolated=jnp.array(False),
            successes=jnp.zeros_like(lowest),
            restart_objective=lowest,
            travelled=jnp.zeros_like(point),
        )

    def forget(self, memory: AndersonState) -> AndersonState:
        order = len(memory.update_changes)
        return memory._replace(
            objective=jnp.full_like(memory.successes, -jnp.inf),
            n_used=jnp.int32(0),
            extrapolated=jnp.array(False),
            successes=jnp.maximum(memory.successes - order, _MIN_SUCCESSES),
        )

    def propose(self, problem: Problem, memory: AndersonState, evaluation: Evaluation) -> Proposal:
        state = _record(memory, evaluation)
        point = evaluation.point

        scaled = jnp.vstack([state.residual_changes, state.residual])
        scaled = without_units(scaled, point, state.travelled)
        changes, residual = scaled[:-1], scaled[-1]
        share = 1 / (1 + _DAMPING_BASE ** (_DAMPING_MIDPOINT - state.successes))
        gamma = _ridge_regression(changes, residual, share)
        extrapolated = evaluation.em_update - (gamma[:, None] * state.update_changes).sum(axis=0)

        # A saddle is a fixed point too. An extrapolation against EM's own step heads for one.
        agreement = (without_units(extrapolated - point, point, state.travelled) * residual).sum()
        state = state._replace(extrapolated=state.extrapolated & (agreement > 0))

        # If the point just evaluated was a failure, go to the EM update of the one before it.
        lowest_allowed = memory.objective - _MAX_LOSS - evaluation.noise
        fell = memory.extrapolated & (evaluation.objective < lowest_allowed)
        failed = fell | (evaluation.objective == -jnp.inf)
        state = numerics.select(failed, memory._replace(extrapolated=jnp.array(False)), state)
        return Proposal(state, extrapolated, state.em_update, state.extrapolated)


def _record(state: AndersonState, evaluation: Evaluation) -> AndersonState:
    """Add an iterate to the history, after emptying the history if it is full."""
    order = len(state.update_changes)
    residual = evaluation.em_update - evaluation.point
    has_previous = state.objective > -jnp.inf
    restarts = state.n_used == order
    new_row = jnp.where(restarts, 0, state.n_used)
    rows = jnp.arange(order)[:, None]

    def append(changes: Array, change: Array) -> Array:
        change = jnp.where((rows == new_row) & has_previous, change, 0)
        return jnp.where(rows < new_row, changes, change)

    # If the objective fell from one restart to the next, that cycle's successes are taken back.
    fell = restarts & (evaluation.objective < state.restart_objective - evaluation.noise)
    successes = state.successes + state.extrapolated - order * fell.astype(float)
    return AndersonState(
        em_update=evaluation.em_update,
        residual=residual,
        objective=evaluation.objective,
        update_changes=append(state.update_changes, evaluation.em_update - state.em_update),
        residual_changes=append(state.residual_changes, residual - state.residual),
        n_used=new_row + has_previous,
        extrapolated=has_previous,
        successes=jnp.maximum(successes, _MIN_SUCCESSES),
        restart_objective=jnp.where(restarts, evaluation.objective, state.restart_objective),
        travelled=state.travelled + jnp.abs(residual),
    )


def _ridge_regression(rows: Array, target: Array, share: Scalar) -> Array:
    """Regress ``target`` on ``rows``, and return the coefficients γ.

    The ridge is chosen to make ‖γ‖² the given ``share`` of its value without a ridge.
    """
    gram = numerics.matmul(rows, rows.T)
    products = (rows * target).sum(axis=1)
    squares = linalg.diagonal(gram)
    # This keeps the Gram matrix invertible where rows are collinear or unused.
    jitter = jnp.where(squares > 0, 8 * numerics.epsilon() * squares, 1)

    # Newton's method on 1 / ‖γ‖, which is nearly linear in the ridge. The first step has a ridge of
    # zero, and so also finds the wanted value of ‖γ‖².
    def newton_step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, ridge, wanted = carry
        whitener, _ = linalg.whiten(gram + jnp.diag(jitter + ridge))
        gamma = (whitener * (whitener * products).sum(axis=1, keepdims=True)).sum(axis=0)
        squared_norm = (gamma**2).sum()
        slope = ((whitener * gamma).sum(axis=1) ** 2).sum()
        wanted = jnp.where(i == 0, share * squared_norm, wanted)
        excess = jnp.sqrt(numerics.divide(squared_norm, wanted, 1)) - 1
        return gamma, ridge + excess * numerics.divide(squared_norm, slope), wanted

    zero = jnp.zeros_like(share)
    gamma, _, _ = lax.fori_loop(0, _RIDGE_STEPS, newton_step, (products, zero, zero))
    return gamma
