"""Assesses restarts, makes a `Result` of them, and warns if it should not be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.errors import FitError, Flaw, fatal, warn
from emjax.core.model import parameter_shapes
from emjax.core.numerics.chunks import vmap_restarts
from emjax.core.numerics.shapes import shapes_of
from emjax.core.problem import Problem
from emjax.core.result import Restarts, Result
from emjax.core.status import Status
from emjax.core.types import Array, HostArray, Params, Scalar
from emjax.engine.loop import Run
from emjax.engine.options import Options

# Default fits end within about this many nats of their optimum.
_RESOLUTION = 0.01


@jax.tree_util.register_static  # type: ignore[type-var]
class Causes(tuple[Flaw, ...]):
    """The flaws that a model can have. As a pytree without leaves, a program can return them."""


class Assessment(NamedTuple):
    """A restart as it will be reported. Fields are as in `Restarts` and `Result`."""

    params: Params
    status: Array
    flaws: Array
    causes: Causes
    resolution: Scalar
    n_parameters: Array
    n_observations: Scalar


def assess(problem: Problem, runs: Run, *, reorder: bool) -> Assessment:
    """Look for collapse in a batch of restarts, and put their components in order."""
    model, data = problem.model, problem.data

    def one(run: Run) -> Assessment:
        # A collapse shows best in the step that failed, unless that step gave NaN.
        examined = numerics.select(numerics.all_finite(run.latest), run.latest, run.params)
        found = model.flaws(examined, data, problem.fixed)
        flaws = jnp.array(list(found.values()), bool)
        params = model.canonical(run.params, data) if reorder else run.params
        return Assessment(
            params=parameters.padding_to_nan(params, model.constraints),
            status=jnp.where(
                (flaws & fatal(found)).any(), jnp.int32(Status.DEGENERATE), run.status
            ),
            flaws=flaws,
            causes=Causes(found),
            resolution=_RESOLUTION + 16 * problem.rounding(run.params, run.objective),
            n_parameters=jnp.asarray(model.n_parameters(run.params, problem.fixed), jnp.int32),
            n_observations=problem.n_observations(),
        )

    return vmap_restarts(one)(runs)


def causes(problem: Problem) -> tuple[Flaw, ...]:
    """What the columns of `Assessment.flaws` mean."""
    return shapes_of(_causes, problem, parameter_shapes(problem.model, problem.data))


def best_restart(restarts: Restarts) -> Array:
    """The number of the restart with the highest objective among those that ended best.

    A pruned restart ranks below one that ran to its end, a failed one below that, and a collapsed
    one lower still, by its number of fatal flaws.
    """
    status, objective = restarts.status, restarts.objective
    flaws = restarts.flaws & fatal(restarts.causes)
    xp = numerics.namespace(status, objective)
    failed = (status == Status.DECREASED) | (status == Status.NON_FINITE)
    rank = 1 * (status == Status.PRUNED) + 2 * failed + 3 * flaws.sum(axis=1)
    rank = xp.where(xp.isfinite(objective), rank, rank.max() + 1)
    return xp.where(rank == rank.min(), objective, -xp.inf).argmax()


def assemble(
    options: Options, runs: Run, assessments: Assessment, history: HostArray, n_reseeds: HostArray
) -> Result:
    """The result of assessed restarts."""
    restarts = Restarts(
        params=assessments.params,
        log_likelihood=runs.log_likelihood,
        objective=runs.objective,
        status=assessments.status,
        n_iter=runs.n_iter,
        n_evaluations=runs.n_evaluations,
        flaws=assessments.flaws,
        causes=tuple(assessments.causes),
        resolution=assessments.resolution,
        history=history,
        n_reseeds=n_reseeds,
    )
    best = best_restart(restarts)
    winner = jax.tree.map(lambda leaf: leaf[best, ...], assessments)
    return Result(
        model=options.model,
        method=options.method,
        fixed=options.problem.fixed or None,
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


def _causes(problem: Problem, params: Params) -> Causes:
    return Causes(problem.model.flaws(params, problem.data, problem.fixed))


_CHECK = "em.check(model, data) finds mistakes in a model's steps"


def warn_of_failures(options: Options, result: Result) -> None:
    """Raise if no restart is finite, and warn once if the best is not a valid optimum."""
    restarts, status = result.restarts, Status(int(result.status))
    total = len(restarts)

    def share(status: Status) -> str:
        return f"{np.count_nonzero(restarts.status == status)} of {total} restarts"

    flaws = restarts.flaws[best_restart(restarts)]
    found = [flaw for flaw, present in zip(restarts.causes, flaws, strict=True) if present]
    causes = "; ".join(flaw.cause for flaw in found)
    if not np.isfinite(result.objective):
        reason = f"At the start, {causes}. {found[0].cure}" if found else _CHECK
        raise FitError(
            f"The objective is not finite at any of the {total} starts: the data is impossible "
            f"under them, or the model gives NaN. Look at init and fixed. {reason}."
        )
    if (restarts.status == Status.INTERRUPTED).any():
        warn(f"Interrupted, with {share(Status.INTERRUPTED)} unfinished. This is the best so far.")
    elif status == Status.DEGENERATE:
        found = [flaw for flaw in found if flaw.fatal]
        categories = [flaw.category for flaw in found]
        category = max(categories, key=lambda category: len(category.__mro__))
        # One collapse shows as several flaws. The first one's cure serves for all, but if float32
        # is among the causes, its more specific category and its cure are given too.
        cures = dict.fromkeys([found[0].cure, found[categories.index(category)].cure])
        signs = "; ".join(flaw.cause for flaw in found)
        message = f"Every restart collapsed, so the likelihood means little: {signs}."
        warn(f"{message} {'. '.join(cures)}.", category)
    elif (restarts.status == Status.DECREASED).any():
        warn(
            f"The objective fell by more than rounding in {share(Status.DECREASED)}, which kept "
            f"their last good parameters. A correct EM step never lowers it; {_CHECK}."
        )
    elif status == Status.NON_FINITE:
        warn(
            f"A step gave NaN or infinity in {share(status)}, and this is the best point before "
            f"that. {_CHECK}."
        )
    else:
        notes = [f"In the best fit, {flaw.cause}. {flaw.cure}." for flaw in found]
        if status == Status.MAX_ITER and options.may_converge:
            notes.append(
                f"The best restart had not converged after max_iter={options.max_iter} "
                "iterations. Raise max_iter or tol, or go on from init=result.params."
            )
        if notes:
            warn(" ".join(notes))
