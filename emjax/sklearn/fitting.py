"""What both estimators share: scikit-learn's conventions, in terms of `fit`."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import exceptions
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from emjax.core.data.containers import Data
from emjax.core.data.padding import pad
from emjax.core.errors import ConvergenceWarning, FitError, warn
from emjax.core.model import Model
from emjax.core.problem import Problem
from emjax.core.runtime.compilation import jit
from emjax.core.status import Status
from emjax.core.types import Array, DataLike, Params, PyTree, Scalar
from emjax.engine.fit import fit
from emjax.engine.stopping import Iteration, Rule
from emjax.methods.em import EM

Estimator: TypeAlias = GaussianMixture | BayesianGaussianMixture

_STARTS = {"k-means++": "kmeans++", "random_from_data": "random"}


class _LastGain(Rule):
    """scikit-learn's rule: stop one iteration after the first gain under ``tol``."""

    default_tol = 1e-3

    def init(self, objective: Scalar, n_iter: Array) -> PyTree:
        return objective, jnp.array(False)

    def update(self, problem: Problem, memory: PyTree, step: Iteration) -> tuple[PyTree, Array]:
        objective, was_small = memory
        return (step.objective, jnp.abs(step.objective - objective) < self.tol), was_small


def read(estimator: Estimator, values: DataLike) -> np.ndarray:
    """The validated training data, having validated the estimator's arguments too."""
    estimator._validate_params()
    x = validate_data(estimator, values, dtype=[np.float64, np.float32], ensure_min_samples=2)
    if len(x) < estimator.n_components:
        raise ValueError(
            f"n_components={estimator.n_components} needs at least as many rows, but "
            f"n_samples={len(x)}."
        )
    return x


def is_warm(estimator: Estimator) -> bool:
    """Whether this fit goes on from the last one."""
    return estimator.warm_start and hasattr(estimator, "converged_")


def drawn_by(peer: type, estimator: Estimator, x: np.ndarray) -> Iterator[Any]:
    """For each of the estimator's starts, scikit-learn's class ``peer`` fitted for no iterations.

    scikit-learn's own code draws the starts, so a ``random_state`` gives the same fit as there.
    """
    options = {name: getattr(estimator, name) for name in peer().get_params()}
    random = check_random_state(estimator.random_state)
    options |= {"n_init": 1, "max_iter": 0, "random_state": random, "verbose": 0}
    # Given precisions, scikit-learn sets no covariances, and then fails without iterations.
    options.pop("precisions_init", None)
    return (peer(**options).fit(x) for _ in range(estimator.n_init))


def run(
    estimator: Estimator,
    model: Model,
    x: np.ndarray,
    given: Params,
    starts: Iterator[Params],
    unit: int,
) -> Params:
    """Fit, set the attributes that describe the run, and return the parameters.

    Args:
        estimator: supplies the options.
        model: what to fit.
        x: the validated data.
        given: the last fit on a warm start, or else the starting values that the user gave.
        starts: scikit-learn's starts. A warm start never draws them.
        unit: the estimator's ``tol`` and bounds are in nats for this many rows.
    """
    fit_from = functools.partial(
        fit,
        model,
        x,
        method=EM(),
        tol=estimator.tol * unit,
        max_iter=estimator.max_iter,
        stop=_LastGain,  # type: ignore[arg-type]
        progress=bool(estimator.verbose),
    )
    with jax.enable_x64(x.dtype == np.float64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        if is_warm(estimator):
            result = fit_from(init=given)
        else:
            try:
                result = fit_from(init=jax.tree.map(lambda *arrays: np.stack(arrays), *starts))
            except (ValueError, FitError):
                # scikit-learn's starts are singular if reg_covar is too small for the data, and
                # ours are not. An invalid argument raises its error again here.
                seed = int(check_random_state(estimator.random_state).randint(2**31 - 1))
                named = _STARTS.get(estimator.init_params, estimator.init_params)
                result = fit_from(init=given or named, key=seed, restarts=estimator.n_init)
        params, bound = result.params, result.model
        if not given:
            params = _in_order(bound, params, pad(bound, bound.prepare(x)))
    messages = [warning.message for warning in caught]
    if int(result.status) == Status.MAX_ITER and estimator.max_iter:
        advice = "The best start did not converge. Raise max_iter or tol."
        messages = [m for m in messages if type(m) is not ConvergenceWarning]
        messages.append(ConvergenceWarning(advice))
    for message in messages:
        ours = isinstance(message, ConvergenceWarning)
        warn(str(message), exceptions.ConvergenceWarning if ours else type(message))  # type: ignore[arg-type]
    estimator.converged_, estimator.n_iter_ = bool(result.converged), int(result.n_iter)
    # scikit-learn records each bound before the M-step that follows it.
    estimator.lower_bounds_ = list(np.asarray(result.history)[:-1] / unit)
    estimator.lower_bound_ = (estimator.lower_bounds_ or [-np.inf])[-1]
    return {name: np.array(value) for name, value in params.items()}


def set_covariances(estimator: Estimator, cov: np.ndarray) -> None:
    """Set the covariances, their inverses, and the upper triangular factors of those."""
    estimator.covariances_ = cov
    if estimator.covariance_type in ("full", "tied"):
        factor = np.triu(np.linalg.inv(np.linalg.cholesky(cov)).swapaxes(-1, -2))
        estimator.precisions_ = factor @ factor.swapaxes(-1, -2)
    else:
        factor, estimator.precisions_ = cov**-0.5, 1 / cov
    estimator.precisions_cholesky_ = factor


@jit
def _in_order(model: Model, params: Params, data: Data) -> Params:
    """The components in ascending order, which `fit` leaves undone when it is given its starts."""
    return model.canonical(params, data)
