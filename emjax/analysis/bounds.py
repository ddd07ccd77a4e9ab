"""The functions that EM climbs. All are pure, so they work under ``jit``, ``vmap`` and ``grad``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Data
from emjax.core.data.table import read_array
from emjax.core.model import Model, read_params
from emjax.core.problem import Problem, make_problem_at
from emjax.core.protocols import has_temperature
from emjax.core.types import Array, Params, Scalar
from emjax.methods.common.needs import has_log_joints


def q_function(model: Model, params: Params, at: Params, data: Any) -> Scalar:
    """Q(params | at): the complete-data log-likelihood, averaged over the posterior at ``at``.

    It leaves out the log prior, and whatever constants the model's ``q`` leaves out.
    """
    return _q_function(*_read_pair(model, params, at, data))


def lower_bound(model: Model, params: Params, at: Params, data: Any) -> Scalar:
    """L(at) + Q(params | at) - Q(at | at), the bound that an EM step from ``at`` maximises.

    It touches the log-likelihood L at ``at``, and nowhere exceeds it.
    """
    return _lower_bound(*_read_pair(model, params, at, data))


def free_energy(model: Model, params: Params, posterior: Any, data: Any) -> Scalar:
    """F(q, θ) = Σᵢⱼ qᵢⱼ log [p(xᵢ, j | θ) / qᵢⱼ], of which EM is coordinate ascent.

    The E-step maximises it over q, which makes it the log-likelihood, and the M-step over θ.

    Args:
        model: one whose rows each have a discrete latent variable, such as a mixture.
        params: θ.
        posterior: q, any distribution over each row's latent variable, ``(n, k)``.
        data: as for `fit`.
    """
    problem, params = make_problem_at(model, params, data)
    if not has_log_joints(model):
        raise _not_enumerable("free_energy", model)
    posterior = read_array(posterior, "posterior")
    expected = _log_joints.eval_shape(problem, params).shape
    if posterior.shape != expected:
        raise ValueError(f"posterior has shape {posterior.shape}; expected {expected}.")
    if not numerics.is_traced(posterior):
        valid = (posterior >= 0).all(axis=1) & (np.abs(posterior.sum(axis=1) - 1) < 1e-4)
        if not valid.all():
            row = valid.argmin()
            raise ValueError(
                f"posterior has {posterior[row]} in row {row}; expected shares that sum to 1."
            )
    return _free_energy(problem, params, posterior)


def entropy(model: Model, params: Params, data: Any) -> Scalar:
    """The entropy H of the discrete latent variables given the data, in nats.

    Where ``q`` is the whole of Q, the log-likelihood is Q(params | params) + H.
    """
    arguments = make_problem_at(model, params, data)
    if not has_entropy(model):
        raise _not_enumerable("entropy", model)
    return _entropy(*arguments)


def has_entropy(model: Model) -> bool:
    """Whether `entropy` applies to ``model``."""
    return has_log_joints(model) or has_temperature(model)


def _not_enumerable(function: str, model: Model) -> TypeError:
    return TypeError(
        f"{function} needs a discrete latent variable for each row, and {type(model).__name__} "
        "does not define log_joints(params, data). em.lower_bound applies to any model."
    )


def _read_pair(model: Model, params: Params, at: Params, data: Any) -> tuple[Problem, Any, Any]:
    problem, params = make_problem_at(model, params, data)
    return problem, params, read_params(problem.model, at, problem.data)


@jax.jit
def _q_function(problem: Problem, params: Params, at: Params) -> Scalar:
    return problem.model.q(params, problem.e_step(at)[0], problem.data)


@jax.jit
def _lower_bound(problem: Problem, params: Params, at: Params) -> Scalar:
    stats, log_likelihood = problem.e_step(at)
    there, here = (problem.model.q(point, stats, problem.data) for point in (params, at))
    return log_likelihood + (there - here)


@jax.jit
def _log_joints(problem: Problem, params: Params) -> Array:
    model: Any = problem.model
    return model.log_joints(params, problem.data)


@jax.jit
def _free_energy(problem: Problem, params: Params, posterior: Array) -> Scalar:
    energy = numerics.weigh(posterior, _log_joints(problem, params))
    return _total(problem, energy - numerics.weigh(posterior, numerics.safe_log(posterior)))


@jax.jit
def _entropy(problem: Problem, params: Params) -> Scalar:
    if has_log_joints(problem.model):
        posterior = numerics.softmax(_log_joints(problem, params).T)[0].T
        return -_total(problem, numerics.weigh(posterior, numerics.safe_log(posterior)))
    # At temperature T the E-step returns the most that Q + T H can be, whose slope in T is H.
    one = jnp.ones((), numerics.float_dtype())
    return jax.jacfwd(lambda t: problem.e_step(params, temperature=t)[1])(one)


def _total(problem: Problem, terms: Array) -> Scalar:
    """The sum of ``terms (n, k)``, with each row counted by its weight."""
    data, by_row = problem.data, terms.sum(axis=1)
    weighted = isinstance(data, Data) and data.weights is not None
    return (numerics.weigh(data.weights, by_row) if weighted else by_row).sum()
