"""What the accelerators that use the gradient share: a line search, one trial a step."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, PyTree, Scalar
from emjax.methods.common.accelerator import Accelerator, Proposal, Visit
from emjax.methods.common.needs import require_q
from emjax.methods.common.space import confine, flatten

_PLAIN_STEPS = 5  # Far from an optimum, EM's own steps are the best there are.
_TRIALS = 4
_NEGLIGIBLE = 1e-4  # Nats.
# Gains that only the slopes can see must add up to a visible one within this many steps.
_CREDIT = 100


class Station(NamedTuple):
    """A point as a vector, where EM goes from it, and the objective and its gradient there."""

    point: Array
    image: Array
    gradient: Array
    objective: Scalar

    @property
    def step(self) -> Array:
        """EM's step."""
        return self.image - self.point


class Line(NamedTuple):
    """A search in progress.

    Attributes:
        base: where it began.
        direction: where it looks.
        length: of the trial proposed, in multiples of the direction.
        trials: how many have been proposed; zero if the point proposed is EM's step instead.
        age: the steps since the start.
        past: what the method remembers of earlier searches.
        mark: the objective when it last rose by more than rounding.
        quiet: the steps since then.
    """

    base: Station
    direction: Array
    length: Scalar
    trials: Array
    age: Array
    past: PyTree
    mark: Scalar
    quiet: Array


class LineSearch(Accelerator):
    """An accelerator that treats EM's step as a preconditioned gradient, and searches along lines.

    By Fisher's identity the gradient of the objective is that of Q, so it costs no E-step. Steps
    only ever meet gradients, in products that have no units.

    Attributes:
        first_length: of the first trial on each line.
        flatness: the share of its first slope that a search may leave.
    """

    patience = 2 * _TRIALS
    first_length: ClassVar[float]
    flatness: ClassVar[float]

    def no_past(self, point: Array) -> PyTree:
        """The memory of no searches."""
        raise NotImplementedError

    def turn(self, past: PyTree, before: Station, here: Station) -> tuple[PyTree, Array]:
        """The new memory and the next direction, after a search from ``before`` ended ``here``."""
        raise NotImplementedError

    def validate(self, problem: Problem) -> None:
        require_q(self, problem)

    def blank(self, problem: Problem, params: Params) -> Line:
        point = flatten(params)
        zeros, zero, never = jnp.zeros_like(point), jnp.zeros((), point.dtype), jnp.int32(0)
        base = Station(point, point, zeros, zero)
        return Line(base, zeros, zero, never, never, self.no_past(point), zero - jnp.inf, never)

    def forget(self, memory: Line) -> Line:
        return memory._replace(trials=jnp.int32(0))

    def propose(self, problem: Problem, memory: Line, visit: Visit) -> Proposal:
        base, searching = memory.base, memory.trials > 0
        here = Station(visit.point, visit.image, _gradient(problem, visit), visit.objective)
        step, gradient = here.step, here.gradient
        moved = here.point - base.point
        first_slope, slope = dot(base.gradient, moved), dot(here.gradient, moved)
        rose = here.objective >= base.objective - visit.noise
        flat = jnp.abs(slope) <= self.flatness * first_slope
        exhausted = memory.trials >= _TRIALS

        # The secant through the two slopes, which must shorten a trial that fell.
        stretch = jnp.where(slope < first_slope, first_slope / (first_slope - slope), 4)
        stretch = jnp.clip(stretch, 0.1, jnp.where(rose, 16, 0.5))
        stretch = jnp.where(here.objective > -jnp.inf, stretch, 0.25)
        trials = jnp.where(exhausted, 0, memory.trials + 1)
        retry = memory._replace(length=stretch * memory.length, trials=trials)

        past, direction = self.turn(memory.past, base, here)
        # Against a constraint, a direction can gain far less than EM's own step would have.
        promised = dot(base.gradient, base.step) / 10 - visit.noise
        stalled = searching & (promised > jnp.maximum(here.objective - base.objective, _NEGLIGIBLE))
        turns = searching & ~stalled & (dot(direction, gradient) > 0)
        past, direction = numerics.select(turns, (past, direction), (self.no_past(step), step))
        begins = (memory.age >= _PLAIN_STEPS) & (dot(direction, gradient) > 0)
        length = jnp.full_like(memory.length, self.first_length)
        trials = begins.astype(jnp.int32)
        fresh = memory._replace(
            base=here, direction=direction, length=length, trials=trials, past=past
        )

        line = numerics.select(~searching | (rose & (flat | exhausted)), fresh, retry)
        shows = here.objective > memory.mark + visit.noise
        mark, quiet = numerics.select(shows, (here.objective, 0), (memory.mark, memory.quiet + 1))
        line = line._replace(age=memory.age + 1, mark=mark, quiet=quiet)
        leap = line.base.point + line.length * line.direction
        # The slopes still measure a gain that is lost in the rounding of the objective.
        gain = (first_slope + slope) / 2
        hidden = (gain > jnp.maximum(visit.noise / _CREDIT, _NEGLIGIBLE)) & (gain < visit.noise)
        # Beside a nearly singular point the slopes are rounding too, and would promise for ever.
        may_stop = ~(hidden | stalled) | (quiet > _CREDIT)
        return Proposal(line, leap, line.base.image, line.trials > 0, may_stop=may_stop)


def dot(a: Array, b: Array) -> Scalar:
    """The inner product of two vectors."""
    return (a * b).sum()


def _gradient(problem: Problem, visit: Visit) -> Array:
    # Going through `confine` removes the large part of the gradient that points off a simplex.
    def q(params: Params) -> Scalar:
        return problem.q(confine(problem, params, visit.params), visit.stats)

    gradient = flatten(jax.grad(q)(visit.params))
    return jnp.where(jnp.isfinite(gradient), gradient, 0)
