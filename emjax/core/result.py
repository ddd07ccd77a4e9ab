"""What a fit returns."""

from typing import Any

import numpy as np

from emjax.core import numerics
from emjax.core.errors import Flaw
from emjax.core.io.display import describe, describe_in_html
from emjax.core.method import Method
from emjax.core.module import Module
from emjax.core.runtime.settings import entry_point
from emjax.core.status import Status
from emjax.core.types import Array, Fixed, Params, Scalar


class Restarts(Module):
    """The record of every restart of a fit. Each array has a first axis of restarts, ``r``.

    Attributes:
        params: each restart's final parameters. For one that failed, its last good parameters.
        log_likelihood: the log-likelihood at ``params``.
        objective: the objective at ``params``.
        status: how each restart ended, as the value of a `Status`.
        n_iter: how many iterations each took.
        n_evaluations: how many E-steps each took, including those before it was re-seeded.
        history: the objective at each iteration, padded with its last value.
        n_reseeds: how often each restart collapsed and began again from a new start.
        flaws: ``(r, len(causes))``, true where a restart has a flaw.
        causes: the `Flaw` that each column of ``flaws`` stands for.
        resolution: how far two objectives must differ to count as different optima.
    """

    params: Params
    log_likelihood: Array
    objective: Array
    status: Array
    n_iter: Array
    n_evaluations: Array
    history: Array
    n_reseeds: Array
    flaws: Array
    causes: tuple[Flaw, ...]
    resolution: Array

    def __len__(self) -> int:
        return self.status.shape[-1]


class Result(Module):
    """The best restart of a fit, and a record of them all. Print it for a summary.

    Attributes:
        model: the model, with whatever it inferred from the data.
        method: the method that ran.
        fixed: the fixed values, or None.
        params: the best parameters.
        log_likelihood: the total in nats at ``params``, with all constants included.
        objective: what was maximised: the log-likelihood plus the log prior, or a lower bound.
        status: how the best restart ended, as the value of a `Status`.
        n_iter: how many iterations the best restart took.
        history: ``history[i]`` is the best restart's objective after ``i`` iterations.
        n_parameters: the number of free parameters.
        n_observations: the sample size that `bic` uses.
        restarts: the record of every restart; see `Restarts`.

    Example:
        >>> import emjax as em
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful"))
        >>> bool(result.converged), round(float(result.log_likelihood)), round(float(result.bic))
        (True, -1130, 2322)
    """

    model: Any
    method: Method
    fixed: Fixed | None
    params: Params
    log_likelihood: Scalar
    objective: Scalar
    status: Scalar
    n_iter: Scalar
    history: Array
    n_parameters: Scalar
    n_observations: Scalar
    restarts: Restarts

    @property
    def converged(self) -> Scalar:
        """Whether the best restart met the stopping rule."""
        return self._values("status")[0] == Status.CONVERGED.value

    @property
    def aic(self) -> Scalar:
        """Akaike's criterion, 2 parameters - 2 log-likelihood. Lower is better."""
        log_likelihood, count = self._values("log_likelihood", "n_parameters")
        return 2 * (count.astype(log_likelihood.dtype) - log_likelihood)

    @property
    def bic(self) -> Scalar:
        """Schwarz's criterion, parameters × log n - 2 log-likelihood. Lower is better."""
        log_likelihood, count, n = self._values("log_likelihood", "n_parameters", "n_observations")
        return count.astype(n.dtype) * numerics.namespace(n).log(n) - 2 * log_likelihood

    def _values(self, *names: str) -> list[Any]:
        """Fetch attributes as NumPy unless traced, so that arithmetic on them compiles nothing."""
        values = [getattr(self, name) for name in names]
        return values if numerics.is_traced(values) else [np.asarray(value) for value in values]

    def _is_one_fit(self) -> bool:
        """False for a result that is being traced, or for a batch of them from ``vmap``."""
        return not numerics.is_traced(self) and getattr(self.status, "shape", None) == ()

    @entry_point
    def __repr__(self) -> str:
        if not self._is_one_fit():
            return f"Result(model={type(self.model).__name__}, status={self.status!r})"
        return describe(self)

    @entry_point
    def _repr_html_(self) -> str | None:
        return describe_in_html(self) if self._is_one_fit() else None
