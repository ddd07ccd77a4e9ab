"""The safeguard that all accelerators share."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.method import Method, Report
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar, Stats
from emjax.methods.common.space import confine, flatten, unflatten

# A model that is not monotone may descend to its fixed point, by this many nats a report.
_SLACK = 1.0


class Visit(NamedTuple):
    """What one E-step and one M-step found at a point.

    Attributes:
        params: the point.
        stats: the E-step's statistics there.
        point: ``params`` as a vector.
        image: where EM goes from it, as a vector.
        objective: at the point; -inf if it or the image is not finite.
        noise: the rounding error of the objective.
    """

    params: Params
    stats: Stats
    point: Array
    image: Array
    objective: Scalar
    noise: Scalar


class Proposal(NamedTuple):
    """Where an accelerator goes next.

    Attributes:
        memory: what it carries to the next step.
        leap: an extrapolated vector, which may break the constraints.
        anchor: a valid vector that EM itself produced, which mends the leap where it does.
        leaps: false to go to the anchor instead.
        reportable: false if the point just visited was only a stepping stone.
        n_evaluations: the E-steps that the step spent, the visit included.
        may_stop: false while it makes progress that the objective is too rough to show.
    """

    memory: PyTree
    leap: Array
    anchor: Array
    leaps: Array
    reportable: Any = True
    n_evaluations: int = 1
    may_stop: Any = True


class Course(NamedTuple):
    """The state of an accelerator.

    Attributes:
        params: the point to visit.
        refuge: the EM step from the last point reported, or the start.
        plain: whether these two are the same.
        peak: the objective that a point must reach to be reported.
        waited: how many steps have passed since a report.
        memory: the accelerator's own.
    """

    params: Params
    refuge: Array
    plain: Array
    peak: Scalar
    waited: Array
    memory: PyTree


class Accelerator(Method):
    """A method that extrapolates from EM's steps, at one E-step and one M-step a step.

    The published accelerators owe much of their speed to letting the objective dip. So a subclass
    may wander, but only points as good as all before are reported, and after ``patience`` steps
    without one it is sent back to the EM step from the last. That step is always reported, so
    that the engine sees a model's own failures and never those of an extrapolation.
    """

    patience: ClassVar[int]

    def blank(self, problem: Problem, params: Params) -> PyTree:
        """The memory of a run that starts at ``params``."""
        raise NotImplementedError

    def propose(self, problem: Problem, memory: PyTree, visit: Visit) -> Proposal:
        """The next point, given what was found at the last one proposed."""
        raise NotImplementedError

    def forget(self, memory: PyTree) -> PyTree:
        """The memory with which to go on after being sent back."""
        raise NotImplementedError

    def init(self, problem: Problem, params: Params, key: Key) -> Course:
        point, memory = flatten(params), self.blank(problem, params)
        lowest = jnp.array(-jnp.inf, point.dtype)
        return Course(params, point, jnp.array(True), lowest, jnp.int32(0), memory)

    def step(self, problem: Problem, course: Course) -> tuple[Course, Report]:
        params = course.params
        stats, log_likelihood = problem.e_step(params)
        objective = log_likelihood + problem.log_prior(params)
        image = flatten(problem.m_step(params, stats))
        sound = jnp.isfinite(objective) & jnp.isfinite(image).all()
        height = jnp.where(sound, objective, -jnp.inf)
        # Cruder than `Problem.rounding`, which would be compiled a second time.
        size = jnp.where(sound, jnp.abs(objective), 0) + problem.n_observations()
        noise = 4 * numerics.epsilon() * size
        visit = Visit(params, stats, flatten(params), image, height, noise)
        proposal = self.propose(problem, course.memory, visit)

        monotone = problem.model.monotone
        high = height >= course.peak - noise - (0 if monotone else _SLACK)
        accepted = course.plain | (proposal.reportable & high)
        refuge = jnp.where(accepted, image, course.refuge)
        waited = jnp.where(accepted, 0, course.waited + 1)
        sent_back = jnp.where(accepted, ~sound, waited >= self.patience)
        anchor = jnp.where(sent_back, refuge, proposal.anchor)
        leaps = proposal.leaps & ~sent_back
        valid = unflatten(anchor, params)
        mended = confine(problem, unflatten(proposal.leap, params), valid)
        # If EM's own step is below the peak, that was a fluke of rounding.
        keeps_peak = monotone & ~course.plain & (objective < course.peak)
        course = Course(
            params=numerics.select(leaps, mended, valid),
            refuge=refuge,
            plain=sent_back | (~leaps & (anchor == refuge).all()),
            peak=jnp.where(accepted & ~keeps_peak, objective, course.peak),
            waited=waited,
            memory=numerics.select(sent_back, self.forget(proposal.memory), proposal.memory),
        )
        spent, may_stop = proposal.n_evaluations, proposal.may_stop
        return course, Report(params, log_likelihood, objective, accepted, spent, may_stop)
