"""Fitting as a pure function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.problem import Problem, make_problem, make_problem_at
from emjax.core.result import Result
from emjax.core.types import Params
from emjax.engine import loop
from emjax.engine.finalize import assemble, judge
from emjax.engine.implicit import differentiable
from emjax.engine.options import Job, read_job
from emjax.engine.starts import draw


def solve(
    model: Model,
    data: Any,
    *,
    key: Any = 0,
    restarts: int | None = None,
    init: Any = None,
    fixed: Any = None,
    method: Method | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    stop: str = "likelihood",
) -> Result:
    """`fit` as a pure function, for use under ``jit``, ``vmap`` and ``grad``.

    The arguments are those of `fit`, with ``restarts`` and ``max_iter`` static. Having no host to
    turn to, it always takes the numerically safe path, marks a collapsed restart instead of
    re-seeding it, and reports through ``status`` alone. Histories have ``max_iter + 1`` entries.

    The result's ``params``, ``log_likelihood`` and ``objective`` have the derivatives of the exact
    fixed point, with respect to the data, its weights, ``fixed`` and the arrays in the model. They
    leave out unidentified directions, and are NaN unless the fit converged. ``history`` and
    ``restarts`` count as constants. To differentiate the iterations themselves, scan over `step`.
    """
    job = read_job(
        *make_problem(model, data, fixed),
        key=key,
        restarts=restarts,
        init=init,
        method=method,
        tol=tol,
        max_iter=max_iter,
        stop=stop,
    )
    return _solve(job.replace(model=None)).replace(model=job.model)


@jax.jit
def _solve(job: Job) -> Result:
    # The iterations are never differentiated, so nothing of them is stored.
    return differentiable(job.problem, lax.stop_gradient(_iterate(lax.stop_gradient(job))))


def _iterate(job: Job) -> Result:
    problem, options = job.problem, (job.method, job.rule, job.key)
    index, never = jnp.arange(job.restarts, dtype=jnp.int32), jnp.zeros(job.restarts, jnp.int32)
    starts = draw(problem, job.starts, job.key, index, never)
    runs, history = loop.run_to_end(problem, *options, starts, span=job.max_iter + 1)
    if not job.method.reports_likelihood:
        runs = runs._replace(log_likelihood=loop.log_likelihoods(problem, runs.params))
    reached = jnp.arange(job.max_iter + 1) <= runs.n_iter[:, None]
    history = jnp.where(reached, history, runs.objective[:, None])
    return assemble(job, runs, judge(problem, runs, reorder=job.reorder), history, never)


# One EM step, as a pure function.


def step(model: Model, params: Params, data: Any, *, fixed: Any = None) -> Params:
    """One textbook EM step from ``params``: an E-step, then an M-step with ``fixed`` held."""
    return _step(*make_problem_at(model, params, data, fixed))


@jax.jit
def _step(problem: Problem, params: Params) -> Params:
    return problem.m_step(params, problem.e_step(params)[0])
