"""What both estimators share: scikit-learn's conventions, in terms of `fit`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import exceptions
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from emjax.core.data import Data
from emjax.core.errors import ConvergenceWarning, warn
from emjax.core.model import Model
from emjax.core.problem import Problem
from emjax.core.status import Status
from emjax.core.types import Array, Params, PyTree, Scalar
from emjax.engine.fit import fit
from emjax.engine.stopping import Move, Rule
from emjax.methods.em import EM


class _LastGain(Rule):
    """scikit-learn's rule: stop one iteration after the first gain under ``tol``."""

    default_tol = 1e-3

    def begin(self, objective: Scalar, n_iter: Array) -> PyTree:
        return objective, jnp.array(False)

    def watch(self, problem: Problem, memory: PyTree, move: Move) -> tuple[PyTree, Array]:
        objective, was_small = memory
        return (move.objective, jnp.abs(move.objective - objective) < self.tol), was_small


def read(estimator: Any, values: Any) -> np.ndarray:
    """The validated training data, having validated the estimator's arguments too."""
    estimator._validate_params()
    x = validate_data(estimator, values, dtype=[np.float64, np.float32], ensure_min_samples=2)
    if len(x) < estimator.n_components:
        raise ValueError(
            f"n_components={estimator.n_components} needs at least as many rows, but "
            f"n_samples={len(x)}."
        )
    return x


def is_warm(estimator: Any) -> bool:
    """Whether this fit goes on from the last one."""
    return estimator.warm_start and hasattr(estimator, "converged_")


def draw_starts(estimator: Any, x: np.ndarray, read_start: Callable[[], Params]) -> Params:
    """The starts that scikit-learn would draw, with a leading axis of restarts.

    scikit-learn's own code draws them, so one ``random_state`` gives the same fit as there. It
    leaves each in the estimator's attributes, which ``read_start`` turns into parameters.
    """
    estimator._check_parameters(x)
    random, starts = check_random_state(estimator.random_state), []
    for _ in range(estimator.n_init):
        estimator._initialize_parameters(x, random)
        starts.append(read_start())
    return jax.tree.map(lambda *leaves: np.stack(leaves), *starts)


def run(estimator: Any, model: Model, x: np.ndarray, init: Params, unit: int) -> Params:
    """Fit from ``init``, set the attributes that describe the run, and return the parameters.

    The estimator's ``tol`` and bounds are in nats for each ``unit`` rows.
    """
    with jax.enable_x64(x.dtype == np.float64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = fit(
            model,
            _padded(x),
            init=init,
            method=EM(),
            tol=estimator.tol * unit,
            max_iter=estimator.max_iter,
            stop=_LastGain,  # type: ignore[arg-type]
            progress=bool(estimator.verbose),
        )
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
    return {name: np.array(value) for name, value in result.params.items()}


def set_covariances(estimator: Any, cov: np.ndarray) -> None:
    """Set the covariances, their inverses, and the upper triangular factors of those."""
    estimator.covariances_ = cov
    if estimator.covariance_type in ("full", "tied"):
        factor = np.triu(np.linalg.inv(np.linalg.cholesky(cov)).swapaxes(-1, -2))
        estimator.precisions_ = factor @ factor.swapaxes(-1, -2)
    else:
        factor, estimator.precisions_ = cov**-0.5, 1 / cov
    estimator.precisions_cholesky_ = factor


def _padded(x: np.ndarray) -> Data:
    """``x`` with absent rows added, so that folds of nearly one size share a compiled program."""
    n = len(x)
    step = max(2 ** (n.bit_length() - 4), 256) if n > 16 else 256
    index = np.arange(-(-n // step) * step)
    return Data(x[index % n], weights=index < n)
