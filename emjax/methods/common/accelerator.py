"""The base class of the methods that extrapolate from EM's steps, with their shared safeguard."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.method import Method, Report
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, PyTree, Scalar, Stats
from emjax.methods.common.space import flatten, project, unflatten

# A model that is not monotone may have to descend to reach its fixed point. Its objective may
# therefore fall by this many nats from one accepted point to the next.
NON_MONOTONE_SLACK = 1.0


class Evaluation(NamedTuple):
    """What one E-step and one M-step found at a point.

    Attributes:
        params: the point.
        stats: the E-step's statistics there.
        point: ``params`` as a vector.
        em_update: the result of the M-step, as a vector.
        objective: the objective at the point; -inf if it or the EM update is not finite.
        noise: the rounding error of the objective.
    """

    params: Params
    stats: Stats
    point: Array
    em_update: Array
    objective: Scalar
    noise: Scalar


class Proposal(NamedTuple):
    """The point that an accelerator wants to evaluate next.

    Attributes:
        memory: the subclass's own state for the next step.
        extrapolated: the extrapolated point, as a vector. It may break the constraints.
        fallback: a valid vector that EM itself produced. It supplies any part of the extrapolated
            point that breaks a constraint.
        extrapolates: true to go to the extrapolated point, and false to go to the fallback.
        reportable: false if the point just evaluated was an intermediate one, not an iterate.
        n_evaluations: all the E-steps that this step spent.
        may_stop: false while the method makes progress that rounding hides in the objective.
    """

    memory: PyTree
    extrapolated: Array
    fallback: Array
    extrapolates: Array
    reportable: Array | bool = True
    n_evaluations: int = 1
    may_stop: Array | bool = True


class AcceleratorState(NamedTuple):
    """The state of any accelerator.

    Attributes:
        params: the point to evaluate next.
        safe_iterate: the EM update of the last accepted point, as a vector. At first, the start.
        is_safe: whether ``params`` is the safe iterate.
        best_objective: the objective that a point must reach to be accepted.
        n_rejected: how many points have been rejected since the last accepted one.
        memory: the subclass's own state.
    """

    params: Params
    safe_iterate: Array
    is_safe: Array
    best_objective: Scalar
    n_rejected: Array
    memory: PyTree


class Accelerator(Method):
    """A method that extrapolates from EM's steps. Each step costs one E-step and one M-step.

    The published accelerators owe much of their speed to letting the objective dip, so a subclass
    may propose any point. But a point is accepted, and so enters the history, only if it is as good
    as all before it. After too many rejections the method restarts from the safe iterate, which is
    the EM update of the last accepted point.

    The safe iterate is always accepted, even if it is worse or NaN. So the engine sees the failures
    of the model itself, and never those of an extrapolation.

    Attributes:
        patience: how many rejections in a row lead to a restart from the safe iterate.
        keeps_constraints: true if every extrapolated point is valid, and so needs no projection.
    """

    patience: ClassVar[int]
    keeps_constraints: ClassVar[bool] = False

    def init_memory(self, problem: Problem, params: Params) -> PyTree:
        """Return the subclass's initial memory, for a run that starts at ``params``."""
        raise NotImplementedError

    def propose(self, problem: Problem, memory: PyTree, evaluation: Evaluation, /) -> Proposal:
        """Choose the next point, given the evaluation of the point proposed last."""
        raise NotImplementedError

    def forget(self, memory: PyTree) -> PyTree:
        """Return the memory with which to restart from the safe iterate."""
        raise NotImplementedError

    def init(self, problem: Problem, params: Params, key: Key) -> AcceleratorState:
        point = flatten(params)
        return AcceleratorState(
            params=params,
            safe_iterate=point,
            is_safe=jnp.array(True),
            best_objective=jnp.array(-jnp.inf, point.dtype),
            n_rejected=jnp.int32(0),
            memory=self.init_memory(problem, params),
        )

    def step(self, problem: Problem, state: AcceleratorState, /) -> tuple[AcceleratorState, Report]:
        # Take one EM step from the proposed point, and ask the subclass where to go next.
        params = state.params
        stats, log_likelihood = problem.e_step(params)
        objective = log_likelihood + problem.log_prior(params)
        em_update = flatten(problem.m_step(params, stats))
        finite = jnp.isfinite(objective) & jnp.isfinite(em_update).all()
        # `Problem.rounding` is more exact, but calling it here would compile it a second time.
        magnitude = jnp.where(finite, jnp.abs(objective), 0) + problem.n_observations()
        evaluation = Evaluation(
            params=params,
            stats=stats,
            point=flatten(params),
            em_update=em_update,
            objective=jnp.where(finite, objective, -jnp.inf),
            noise=4 * numerics.epsilon() * magnitude,
        )
        proposal = self.propose(problem, state.memory, evaluation)

        # Accept or reject the point just evaluated.
        monotone = problem.model.monotone
        slack = 0 if monotone else NON_MONOTONE_SLACK
        good_enough = evaluation.objective >= state.best_objective - evaluation.noise - slack
        accepted = state.is_safe | (proposal.reportable & good_enough)
        safe_iterate = jnp.where(accepted, em_update, state.safe_iterate)
        n_rejected = jnp.where(accepted, 0, state.n_rejected + 1)
        # The safe iterate resets the best objective even if it is lower. EM cannot fall, so the
        # higher value was a rounding error, which later points should not have to beat.
        keeps_best = monotone & ~state.is_safe & (objective < state.best_objective)

        # Go on to the subclass's proposal, or restart from the safe iterate.
        restarts = jnp.where(accepted, ~finite, n_rejected >= self.patience)
        fallback = jnp.where(restarts, safe_iterate, proposal.fallback)
        extrapolates = proposal.extrapolates & ~restarts
        fallback_params = unflatten(fallback, params)
        extrapolated = unflatten(proposal.extrapolated, params)
        if not self.keeps_constraints:
            extrapolated = project(problem, extrapolated, fallback_params)
        new_state = AcceleratorState(
            params=numerics.select(extrapolates, extrapolated, fallback_params),
            safe_iterate=safe_iterate,
            is_safe=restarts | (~extrapolates & (fallback == safe_iterate).all()),
            best_objective=jnp.where(accepted & ~keeps_best, objective, state.best_objective),
            n_rejected=n_rejected,
            memory=numerics.select(restarts, self.forget(proposal.memory), proposal.memory),
        )
        report = Report(
            params, log_likelihood, objective, accepted, proposal.n_evaluations, proposal.may_stop
        )
        return new_state, report
