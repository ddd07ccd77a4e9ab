"""Judges restarts that have ended, and makes a `Result` of them. Works on the host and traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics, padding
from emjax.core.errors import Flaw, fatal
from emjax.core.model import template
from emjax.core.module import Module
from emjax.core.problem import Problem
from emjax.core.result import Restarts, Result
from emjax.core.shapes import shapes_of
from emjax.core.status import Status
from emjax.core.types import Array, Params, Scalar
from emjax.engine.job import Job
from emjax.engine.loop import Run

# Default fits end within about this many nats of their optimum.
_RESOLUTION = 0.01


class Verdict(NamedTuple):
    """A restart as it will be reported. Fields are as in `Restarts` and `Result`."""

    params: Params
    status: Array
    flaws: Array
    resolution: Scalar
    n_parameters: Array
    n_observations: Scalar


def judge(problem: Problem, runs: Run, *, reorder: bool) -> Verdict:
    """Look for collapse in a batch of restarts, and put their components in order."""
    model, data = problem.model, problem.data

    def one(run: Run) -> Verdict:
        # It is the step that failed that shows a collapse, unless it left only NaN to look at.
        examined = numerics.select(numerics.all_finite(run.latest), run.latest, run.params)
        found = model.flaws(examined, data, problem.fixed)
        flaws = jnp.array(list(found.values()), bool)
        params = model.canonical(run.params, data) if reorder else run.params
        return Verdict(
            params=padding.to_nan(params, model.constraints),
            status=jnp.where(
                (flaws & fatal(found)).any(), jnp.int32(Status.DEGENERATE), run.status
            ),
            flaws=flaws,
            resolution=_RESOLUTION + 16 * problem.rounding(run.params, run.objective),
            n_parameters=jnp.asarray(model.n_parameters(run.params, problem.fixed), jnp.int32),
            n_observations=problem.n_observations(),
        )

    return jax.vmap(one)(runs)


def causes(problem: Problem) -> tuple[Flaw, ...]:
    """What the columns of `Verdict.flaws` mean."""
    return shapes_of(_causes, problem, template(problem.model, problem.data)).causes


def best_restart(restarts: Restarts) -> Array:
    """The highest objective among the soundest restarts."""
    status, objective = restarts.status, restarts.objective
    flaws = restarts.flaws & fatal(restarts.causes)
    xp = numerics.namespace(status, objective)
    failed = (status == Status.DECREASED) | (status == Status.NON_FINITE)
    rank = 1 * (status == Status.PRUNED) + 2 * failed + 3 * flaws.sum(axis=1)
    rank = xp.where(xp.isfinite(objective), rank, rank.max() + 1)
    return xp.where(rank == rank.min(), objective, -xp.inf).argmax()


def assemble(job: Job, runs: Run, verdicts: Verdict, history: Any, n_reseeds: Any) -> Result:
    """The result of judged restarts."""
    restarts = Restarts(
        params=verdicts.params,
        log_likelihood=runs.log_likelihood,
        objective=runs.objective,
        status=verdicts.status,
        n_iter=runs.n_iter,
        n_evaluations=runs.n_evaluations,
        flaws=verdicts.flaws,
        causes=causes(job.problem),
        resolution=verdicts.resolution,
        history=history,
        n_reseeds=n_reseeds,
    )
    best = best_restart(restarts)
    winner = jax.tree.map(lambda leaf: leaf[best, ...], verdicts)
    return Result(
        model=job.model,
        method=job.method,
        fixed=job.problem.fixed or None,
        params=winner.params,
        log_likelihood=runs.log_likelihood[best, ...],
        objective=runs.objective[best, ...],
        status=winner.status,
        n_iter=runs.n_iter[best, ...],
        history=restarts.history[best],
        n_parameters=winner.n_parameters,
        n_observations=winner.n_observations,
        restarts=restarts,
    )


class _Causes(Module):
    """Carries static values out of a trace."""

    causes: tuple[Flaw, ...]


def _causes(problem: Problem, params: Params) -> _Causes:
    return _Causes(tuple(problem.model.flaws(params, problem.data, problem.fixed)))
