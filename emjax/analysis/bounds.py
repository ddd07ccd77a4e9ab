"""Q, the lower bounds that EM maximises, and the entropy that links them to the likelihood.

All are pure functions, so they work under ``jit``, ``vmap`` and ``grad``.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from emjax.core import numerics
from emjax.core.data.containers import Data
from emjax.core.data.groups import PackedGroups
from emjax.core.data.table import read_array
from emjax.core.errors import DataError
from emjax.core.model import Model, read_params
from emjax.core.problem import Problem, make_problem_at
from emjax.core.protocols import HasLogJoints, has_log_joints, has_temperature
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Params, Scalar

# How far a row of a user's posterior may sum from 1. It allows for rounding in float32.
_SUM_TOLERANCE = 1e-4


@entry_point
def q_function(model: Model, params: Params, at: Params, data: DataLike) -> Scalar:
    """Compute Q, the complete-data log-likelihood averaged over the posterior at ``at``.

        Q(params | at) = E[log p(x, z | params) | x, at]

    It leaves out the log prior, and whatever constants the model's ``q`` leaves out.

    Args:
        model: any model that defines ``q``.
        params: the parameters at which to evaluate.
        at: the parameters of the E-step, which gives the posterior.
        data: as for `fit`.

    Returns:
        Q in nats.

    Example:
        >>> import emjax as em
        >>> model, counts = em.Mixture(em.Poisson(), 2), [0, 1, 5, 7]
        >>> params = {"weights": [0.5, 0.5], "rate": [1.0, 6.0]}
        >>> round(float(em.q_function(model, params, params, counts)), 1)  # Omits the log x! terms.
        4.5

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society, Series B.
    """
    return _q_function(*_read_pair(model, params, at, data))


@entry_point
def lower_bound(model: Model, params: Params, at: Params, data: DataLike) -> Scalar:
    """Compute the lower bound on the log-likelihood L that an EM step from ``at`` maximises.

        L(at) + Q(params | at) - Q(at | at)

    The bound equals L(params) if ``params`` is ``at``, and never exceeds it.

    Args:
        model: any model that defines ``q``.
        params: the parameters at which to evaluate.
        at: the parameters of the E-step, which gives the posterior.
        data: as for `fit`.

    Returns:
        The bound in nats, without the log prior.

    Example:
        >>> import emjax as em
        >>> model, counts = em.Mixture(em.Poisson(), 2), [0, 1, 5, 7]
        >>> params = {"weights": [0.5, 0.5], "rate": [1.0, 6.0]}
        >>> at = {"weights": [0.5, 0.5], "rate": [2.0, 4.0]}
        >>> bool(em.lower_bound(model, params, at, counts) < model.log_likelihood(params, counts))
        True

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society, Series B.
    """
    return _lower_bound(*_read_pair(model, params, at, data))


@entry_point
def free_energy(model: Model, params: Params, posterior: ArrayLike, data: DataLike) -> Scalar:
    """Compute the free energy, on which EM is coordinate ascent.

        F(q, θ) = Σᵢⱼ qᵢⱼ log [p(xᵢ, j | θ) / qᵢⱼ]

    The E-step maximises F over q, which makes it the log-likelihood. The M-step maximises F over θ.

    Args:
        model: one whose rows each have a discrete latent variable, such as a mixture.
        params: θ.
        posterior: q, any distribution over each row's latent variable, ``(n, k)``.
        data: as for `fit`.

    Returns:
        F in nats, without the log prior.

    Example:
        >>> import emjax as em
        >>> model, counts = em.Mixture(em.Poisson(), 2), [0, 1, 5, 7]
        >>> params = {"weights": [0.5, 0.5], "rate": [1.0, 6.0]}
        >>> posterior = model.posterior(params, counts)
        >>> round(float(em.free_energy(model, params, posterior, counts)), 1)
        -8.5
        >>> round(float(model.log_likelihood(params, counts)), 1)
        -8.5

    References:
        Neal and Hinton (1998). A view of the EM algorithm that justifies incremental, sparse, and
        other variants. In Learning in Graphical Models.
    """
    problem, params = make_problem_at(model, params, data)
    if not has_log_joints(model):
        raise _not_enumerable("free_energy", model)
    if isinstance(problem.data, PackedGroups):
        raise DataError(
            "free_energy takes one posterior for each row, and so no groups. Use em.lower_bound."
        )
    shape = jax.eval_shape(_log_joints, problem, params).shape
    return _free_energy(problem, params, _read_posterior(posterior, shape))


@entry_point
def entropy(model: Model, params: Params, data: DataLike) -> Scalar:
    """Compute the entropy of the discrete latent variables, given the data.

        H = -E[log p(z | x, params) | x, params]

    It is near zero if the data leaves no doubt about them. If the model's ``q`` leaves out no
    constants, the log-likelihood is Q(params | params) + H.

    Args:
        model: one with discrete latent variables, such as a mixture or a hidden Markov model.
        params: the parameters of the posterior.
        data: as for `fit`.

    Returns:
        H in nats, summed over all rows or sequences.

    Example:
        >>> import emjax as em
        >>> model, counts = em.Mixture(em.Poisson(), 2), [0, 1, 5, 7]
        >>> params = {"weights": [0.5, 0.5], "rate": [1.0, 6.0]}
        >>> round(float(em.entropy(model, params, counts)), 1)
        0.3
    """
    problem, params = make_problem_at(model, params, data)
    if not (has_log_joints(model) or has_temperature(model)):
        raise _not_enumerable("entropy", model)
    return _entropy(problem, params)


def _read_posterior(given: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Check that a user's posterior has this ``shape``, and a distribution in each row."""
    posterior = read_array(given, "posterior")
    if posterior.shape != shape:
        raise ValueError(f"posterior has shape {posterior.shape}; expected {shape}.")
    if not numerics.is_traced(posterior):
        sums_to_one = np.abs(posterior.sum(axis=1) - 1) < _SUM_TOLERANCE
        valid = (posterior >= 0).all(axis=1) & sums_to_one
        if not valid.all():
            row = valid.argmin()
            raise ValueError(
                f"posterior has {posterior[row]} in row {row}; expected shares that sum to 1."
            )
    return posterior


def _not_enumerable(function: str, model: Model) -> TypeError:
    return TypeError(
        f"{function} needs a discrete latent variable for each row, and {type(model).__name__} "
        "does not define log_joints(params, data). em.lower_bound applies to any model."
    )


def _read_pair(
    model: Model, params: Params, at: Params, data: DataLike
) -> tuple[Problem, Params, Params]:
    problem, params = make_problem_at(model, params, data)
    return problem, params, read_params(problem.model, at, problem.data)


@jit
def _q_function(problem: Problem, params: Params, at: Params) -> Scalar:
    return problem.model.q(params, problem.e_step(at)[0], problem.data)


@jit
def _lower_bound(problem: Problem, params: Params, at: Params) -> Scalar:
    stats, log_likelihood = problem.e_step(at)
    gain = problem.model.q(params, stats, problem.data) - problem.model.q(at, stats, problem.data)
    return log_likelihood + gain


@jit
def _log_joints(problem: Problem, params: Params) -> Array:
    return cast(HasLogJoints, problem.model).log_joints(params, problem.data)


@jit
def _free_energy(problem: Problem, params: Params, posterior: Array) -> Scalar:
    energy = numerics.weigh(posterior, _log_joints(problem, params))
    return _total(problem, energy - numerics.weigh(posterior, numerics.safe_log(posterior)))


@jit
def _entropy(problem: Problem, params: Params) -> Scalar:
    if has_log_joints(problem.model):
        posterior = numerics.softmax(_log_joints(problem, params).T)[0].T
        return -_total(problem, numerics.weigh(posterior, numerics.safe_log(posterior)))
    # At temperature T, the E-step returns the maximum of Q + T H over all posteriors. The slope
    # of that maximum with respect to T is H.
    one = jnp.ones((), numerics.float_dtype())
    return jax.jacfwd(lambda t: problem.e_step(params, temperature=t)[1])(one)


def _total(problem: Problem, terms: Array) -> Scalar:
    """Sum ``terms (n, k)``, with each row counted by its weight."""
    data, by_row = problem.data, terms.sum(axis=1)
    weighted = isinstance(data, Data) and data.weights is not None
    return (numerics.weigh(data.weights, by_row) if weighted else by_row).sum()
