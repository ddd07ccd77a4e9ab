"""The derivative of a fit: that of the exact fixed point, whatever the iterations were."""

import jax.numpy as jnp

from emjax.core import parameters
from emjax.core.optimize.implicit import with_derivative
from emjax.core.problem import Problem
from emjax.core.result import Result
from emjax.core.types import Params, PyTree, Scalar

# A method that reports no likelihood may maximise something else. Its point is taken for the
# likelihood's own only if it is within this many nats.
_SAME_POINT = 0.1


def differentiable(problem: Problem, result: Result) -> Result:
    """``result``, whose best fit now has derivatives with respect to ``problem``."""

    def surface(params: Params, at: Params) -> tuple[Scalar, PyTree]:
        if problem.model.monotone:
            log_likelihood = problem.e_step(params)[1]
            objective = log_likelihood + problem.log_prior(params)
            return objective, (log_likelihood, objective)
        # This M-step maximises something that the objective leaves out, so only Q knows of it.
        stats, log_likelihood = problem.e_step(at)
        return problem.q(params, stats), (log_likelihood, log_likelihood + problem.log_prior(at))

    reach = jnp.inf if result.method.reports_likelihood else _SAME_POINT
    params, (log_likelihood, objective) = with_derivative(
        surface,
        parameters.padding_to_zero(result.params, problem.model.constraints),
        (result.log_likelihood, result.objective),
        problem.model.constraints,
        problem.fixed,
        polish=jnp.where(result.converged, reach, -1.0),
    )
    return result.replace(
        fixed=problem.fixed or None,
        params=parameters.padding_to_nan(params, problem.model.constraints),
        log_likelihood=log_likelihood,
        objective=objective,
        n_observations=problem.n_observations(),
    )
