"""Fitting as pure functions, which work under ``jit``, ``vmap`` and ``grad``."""

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import parameters
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.optimize.implicit import with_derivative
from emjax.core.problem import Problem, make_problem, make_problem_at
from emjax.core.result import Result
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point, with_callers_nan_check
from emjax.core.types import DataLike, KeyLike, Params, PyTree, Scalar
from emjax.engine import loop
from emjax.engine.finalize import assemble, assess
from emjax.engine.options import Options, read_options
from emjax.engine.starts import draw

# A method that reports no likelihood may maximise something else. Its point is taken for the
# likelihood's own only if it is within this many nats.
_SAME_POINT = 0.1


@entry_point
def solve(
    model: Model,
    data: DataLike,
    *,
    key: KeyLike = 0,
    restarts: int | None = None,
    init: Params | str = None,
    fixed: Params = None,
    method: Method | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    stop: str = "likelihood",
) -> Result:
    """`fit` as a pure function, for use under ``jit``, ``vmap`` and ``grad``.

    It cannot turn to the host between iterations. So it always takes the numerically stable path,
    runs a fixed number of restarts, marks a collapsed restart instead of re-seeding it, and reports
    through ``status`` alone.

    The result's ``params``, ``log_likelihood`` and ``objective`` have the derivatives of the exact
    fixed point, with respect to the data, its weights, ``fixed`` and the arrays in the model. They
    leave out unidentified directions, and are NaN unless the fit converged. ``history`` and
    ``restarts`` count as constants. To differentiate the iterations themselves, scan over `step`.

    Args:
        model: what to fit.
        data: as for `fit`, but not a `Stream`.
        key: an int or a JAX key.
        restarts: how many starts. It must be static.
        init: parameters to start from, or the name of a way to draw them, as for `fit`.
        fixed: parameters to keep at the given values. A NaN entry stays free.
        method: how steps are chained.
        tol: the threshold of ``stop``.
        max_iter: the most iterations of a restart. It must be static.
        stop: ``"likelihood"``, ``"params"`` or ``"q"``, as for `fit`.

    Returns:
        A `Result`, whose histories have ``max_iter + 1`` entries.

    Example:
        >>> import emjax as em
        >>> import jax
        >>> import numpy as np
        >>> model = em.Mixture(em.Poisson(), 2)
        >>> start = {"weights": [0.5, 0.5], "rate": [1.0, 10.0]}
        >>> samples = np.array([[0, 1, 2, 30, 32], [1, 2, 3, 40, 44]])
        >>> fits = jax.vmap(lambda x: em.solve(model, x, init=start, max_iter=50))(samples)
        >>> fits.params["rate"][..., 0].round().tolist()
        [[1.0, 31.0], [2.0, 42.0]]
    """
    options = read_options(
        *make_problem(model, data, fixed),
        key=key,
        restarts=restarts,
        init=init,
        method=method,
        tol=tol,
        max_iter=max_iter,
        stop=stop,
    )
    return _solve(options.replace(model=None)).replace(model=options.model)


@jit
def _solve(options: Options) -> Result:
    # The iterations are never differentiated, so nothing of them is stored.
    return _differentiable(options.problem, lax.stop_gradient(_iterate(lax.stop_gradient(options))))


def _iterate(options: Options) -> Result:
    problem, constants = options.problem, (options.method, options.rule, options.key)
    index, attempts = (
        jnp.arange(options.restarts, dtype=jnp.int32),
        jnp.zeros(options.restarts, jnp.int32),
    )
    starts = draw(problem, options.starts, options.key, index, attempts)
    runs, history = loop.run_to_end(problem, *constants, starts, span=options.max_iter + 1)
    if not options.method.reports_likelihood:
        runs = runs._replace(log_likelihood=loop.log_likelihoods(problem, runs.params))
    reached = jnp.arange(options.max_iter + 1) <= runs.n_iter[:, None]
    history = jnp.where(reached, history, runs.objective[:, None])
    return assemble(
        options, runs, assess(problem, runs, reorder=options.reorder), history, attempts
    )


def _differentiable(problem: Problem, result: Result) -> Result:
    """Give the best fit of ``result`` the derivatives of the exact fixed point of ``problem``."""

    def local_objective(params: Params, at: Params) -> tuple[Scalar, PyTree]:
        if problem.model.monotone:
            objective = problem.objective(params)
            # Written so, the log-likelihood depends on `at` only through a prior. Without one, its
            # derivative needs no linear solve, just as the objective's does not.
            return objective, (objective - problem.log_prior(at), objective)
        # This M-step maximises something that the objective leaves out, so only Q knows of it.
        stats, log_likelihood = problem.e_step(at)
        return problem.q(params, stats), (log_likelihood, log_likelihood + problem.log_prior(at))

    distance = jnp.inf if result.method.reports_likelihood else _SAME_POINT
    params, (log_likelihood, objective) = with_derivative(
        local_objective,
        parameters.padding_to_zero(result.params, problem.model.constraints),
        (result.log_likelihood, result.objective),
        problem.model.constraints,
        problem.fixed,
        polish=jnp.where(result.converged, distance, -1.0),
        symmetric=problem.model.monotone,
    )
    return result.replace(
        fixed=problem.fixed or None,
        params=parameters.padding_to_nan(params, problem.model.constraints),
        log_likelihood=log_likelihood,
        objective=objective,
        n_observations=problem.n_observations(),
    )


@entry_point
def step(model: Model, params: Params, data: DataLike, *, fixed: Params = None) -> Params:
    """Take one textbook EM step: an E-step at ``params``, then an M-step.

    Args:
        model: whose steps to take.
        params: where to step from.
        data: as for `fit`, but not a `Stream`.
        fixed: parameters to keep at the given values. A NaN entry stays free.

    Returns:
        The parameters that maximise Q( · | params), plus the log prior if there is one.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(), 2)
        >>> params = {"weights": [0.5, 0.5], "rate": [1.0, 20.0]}
        >>> em.step(model, params, [0, 1, 2, 30, 32])["rate"].round().tolist()
        [[1.0], [31.0]]

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society B 39.
    """
    return with_callers_nan_check(_step)(*make_problem_at(model, params, data, fixed))


@jit
def _step(problem: Problem, params: Params) -> Params:
    # The backward pass computes the step again, so that a scan stores only each step's parameters.
    return jax.checkpoint(lambda params: problem.m_step(params, problem.e_step(params)[0]))(params)
