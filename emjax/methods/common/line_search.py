"""The line search of `ConjugateGradient` and `QuasiNewton`. Each step evaluates one trial."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, PyTree, Scalar
from emjax.methods.common.accelerator import Accelerator, Evaluation, Proposal
from emjax.methods.common.needs import require_q
from emjax.methods.common.space import flatten, project

# Searching begins after this many EM steps, which far from an optimum are the best steps there are.
_INITIAL_EM_STEPS = 5
# Each trial costs an E-step, so a new direction is soon worth more than a better step length.
_MAX_TRIALS = 4
# A gain of fewer nats than this is not worth pursuing.
_NEGLIGIBLE_GAIN = 1e-4
# Gains that only the slopes can measure must add up to a visible one within this many steps.
_MAX_HIDDEN_STEPS = 100

# Limits on the factor by which one trial's length differs from the last. The secant is trusted only
# within them, and a trial that lowered the objective must be followed by a shorter one.
_MIN_FACTOR = 0.1
_MAX_FACTOR = 16
_MAX_FACTOR_AFTER_FALL = 0.5
# The factors where there is no secant: the slope did not fall, or the objective was not finite.
_FACTOR_IF_CONVEX = 4
_FACTOR_IF_NOT_FINITE = 0.25


class Iterate(NamedTuple):
    """A point and its EM update as vectors, with the objective and its gradient at the point."""

    point: Array
    em_update: Array
    gradient: Array
    objective: Scalar

    @property
    def em_step(self) -> Array:
        """The change that EM would make to the point."""
        return self.em_update - self.point


class LineSearchState(NamedTuple):
    """A line search in progress.

    Attributes:
        base: the iterate at which the search began.
        direction: the direction of the search.
        length: the step length of the proposed trial, as a multiple of the direction.
        n_trials: how many trials this search has proposed; zero if an EM update is proposed.
        n_steps: the steps since the start of the fit.
        history: what the subclass remembers of earlier searches.
        last_visible: the objective when it last rose by more than rounding.
        n_hidden: the steps since then.
    """

    base: Iterate
    direction: Array
    length: Scalar
    n_trials: Array
    n_steps: Array
    history: PyTree
    last_visible: Scalar
    n_hidden: Array


class LineSearch(Accelerator):
    """An accelerator that treats EM's step as a preconditioned gradient, and searches along lines.

    By Fisher's identity the gradient of the objective is that of Q, so it costs no extra E-step.
    The only inner products are those of a step with a gradient. These are in nats, so the method
    does not depend on the units of the data.

    Attributes:
        first_length: the step length of the first trial in each search.
        slope_tolerance: a search ends once the slope is at most this share of the slope at its
            base. This is the constant of the strong Wolfe curvature condition.
    """

    patience = 2 * _MAX_TRIALS
    first_length: ClassVar[float]
    slope_tolerance: ClassVar[float]

    def empty_history(self, point: Array) -> PyTree:
        """Return the history before any search, for vectors shaped like ``point``."""
        raise NotImplementedError

    def next_direction(self, history: PyTree, start: Iterate, end: Iterate) -> tuple[PyTree, Array]:
        """Return the new history and the next direction, after a search from start to end."""
        raise NotImplementedError

    def validate(self, problem: Problem) -> None:
        require_q(self, problem)

    def init_memory(self, problem: Problem, params: Params) -> LineSearchState:
        point = flatten(params)
        zeros = jnp.zeros_like(point)
        zero = jnp.zeros((), point.dtype)
        return LineSearchState(
            base=Iterate(point, point, zeros, zero),
            direction=zeros,
            length=zero,
            n_trials=jnp.int32(0),
            n_steps=jnp.int32(0),
            history=self.empty_history(point),
            last_visible=zero - jnp.inf,
            n_hidden=jnp.int32(0),
        )

    def forget(self, memory: LineSearchState) -> LineSearchState:
        return memory._replace(n_trials=jnp.int32(0))

    def propose(
        self, problem: Problem, memory: LineSearchState, evaluation: Evaluation
    ) -> Proposal:
        base, noise = memory.base, evaluation.noise
        gradient = _gradient(problem, evaluation)
        here = Iterate(evaluation.point, evaluation.em_update, gradient, evaluation.objective)
        searching = memory.n_trials > 0
        moved = here.point - base.point
        base_slope = dot(base.gradient, moved)
        slope = dot(here.gradient, moved)

        # Either the search goes on, with another step length. After its last trial, it goes to the
        # EM update of its base.
        rose = here.objective >= base.objective - noise
        exhausted = memory.n_trials >= _MAX_TRIALS
        continued = memory._replace(
            length=_length_factor(base_slope, slope, rose, here.objective) * memory.length,
            n_trials=jnp.where(exhausted, 0, memory.n_trials + 1),
        )

        # Or a new search begins here. Against a constraint, a direction can gain far less than EM's
        # own step would have. If it gained under a tenth of that, the history is dropped.
        least_gain = dot(base.gradient, base.em_step) / 10 - noise
        actual_gain = jnp.maximum(here.objective - base.objective, _NEGLIGIBLE_GAIN)
        stalled = searching & (least_gain > actual_gain)
        renewed = self._begin_search(memory, here, keeps_history=searching & ~stalled)

        flat = jnp.abs(slope) <= self.slope_tolerance * base_slope
        state = numerics.select(~searching | (rose & (flat | exhausted)), renewed, continued)
        visible = here.objective > memory.last_visible + noise
        state = state._replace(
            n_steps=memory.n_steps + 1,
            last_visible=jnp.where(visible, here.objective, memory.last_visible),
            n_hidden=jnp.where(visible, 0, memory.n_hidden + 1),
        )

        # The trapezoid rule on the slopes measures a gain that is lost in the rounding of the
        # objective, and the fit should go on while there is one. But beside a nearly singular point
        # the slopes are rounding errors too, and would predict a gain for ever.
        gain = (base_slope + slope) / 2
        hidden = (gain > jnp.maximum(noise / _MAX_HIDDEN_STEPS, _NEGLIGIBLE_GAIN)) & (gain < noise)
        return Proposal(
            memory=state,
            extrapolated=state.base.point + state.length * state.direction,
            fallback=state.base.em_update,
            extrapolates=state.n_trials > 0,
            may_stop=~(hidden | stalled) | (state.n_hidden > _MAX_HIDDEN_STEPS),
        )

    def _begin_search(
        self, state: LineSearchState, here: Iterate, keeps_history: Array
    ) -> LineSearchState:
        """Begin a search along the subclass's direction if that is uphill, or else along EM's."""
        history, direction = self.next_direction(state.history, state.base, here)
        history, direction = numerics.select(
            keeps_history & (dot(direction, here.gradient) > 0),
            (history, direction),
            (self.empty_history(here.point), here.em_step),
        )
        searches = (state.n_steps >= _INITIAL_EM_STEPS) & (dot(direction, here.gradient) > 0)
        return state._replace(
            base=here,
            direction=direction,
            length=jnp.full_like(state.length, self.first_length),
            n_trials=searches.astype(jnp.int32),
            history=history,
        )


def dot(a: Array, b: Array) -> Scalar:
    """Return the inner product of two vectors."""
    return (a * b).sum()


def _length_factor(base_slope: Scalar, slope: Scalar, rose: Array, objective: Scalar) -> Scalar:
    """Return the factor on the step length at which the secant through the two slopes is zero."""
    factor = jnp.where(slope < base_slope, base_slope / (base_slope - slope), _FACTOR_IF_CONVEX)
    factor = jnp.clip(factor, _MIN_FACTOR, jnp.where(rose, _MAX_FACTOR, _MAX_FACTOR_AFTER_FALL))
    return jnp.where(objective > -jnp.inf, factor, _FACTOR_IF_NOT_FINITE)


def _gradient(problem: Problem, evaluation: Evaluation) -> Array:
    """Return the gradient of Q at the point of its own E-step, with zero where it is not finite."""

    # Differentiating through `project` removes the large component that points off a simplex.
    def q(params: Params) -> Scalar:
        return problem.q(project(problem, params, evaluation.params), evaluation.stats)

    gradient = flatten(jax.grad(q)(evaluation.params))
    return jnp.where(jnp.isfinite(gradient), gradient, 0)
