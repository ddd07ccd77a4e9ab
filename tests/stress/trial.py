"""One fit of the stress run, and what must hold of it."""

import dataclasses
import pathlib
import traceback
import warnings
from typing import Any

import jax
import numpy as np

import emjax as em
from emjax.core import parameters
from tests.compilations import compilations
from tests.stress import hardships
from tests.stress.subjects import Subject

OUR_WARNINGS = em.ConvergenceWarning | em.DataWarning | em.PrecisionWarning
PACKAGE = pathlib.Path(em.__file__).parent
# These do not end at a maximum of the objective, by design.
APPROXIMATE = (em.HardEM, em.OnlineEM, em.OrderedSubsets)
# A fit has not converged if so many plain EM steps gain so many nats more than rounding explains.
STEPS, NATS = 20, 0.1


@dataclasses.dataclass(frozen=True)
class Setting:
    """All that decides what is compiled."""

    subject: Subject
    n: int
    x64: bool
    method: Any = None
    search: Any = None
    missing: bool = False
    prior: bool = False
    fixed: bool = False
    place: str = "device"

    def __str__(self):
        flags = [name for name in ("x64", "missing", "prior", "fixed") if getattr(self, name)]
        options = [repr(value) for value in (self.method, self.search) if value is not None]
        return " ".join([self.subject.name, f"n={self.n}", self.place, *flags, *options])

    def data(self, hardship, random):
        data = hardships.inflict(hardship, self.subject.draw(random, self.n), random)
        if self.missing:
            data.values[random.random(data.values.shape) < 0.15] = np.nan
            data.values[3] = np.nan
        return data

    def fit(self, data, key):
        subject, mesh = self.subject, jax.sharding.Mesh(np.array(jax.devices()), ("data",))
        if self.place == "stream":
            batches = [data] if data.lengths is not None else halves(data)
            data = em.Stream(lambda: iter(batches))
        return em.fit(
            subject.with_prior if self.prior else subject.model,
            data,
            key=key,
            restarts=4,
            method=self.method,
            search=self.search,
            fixed=subject.fixed if self.fixed else None,
            mesh=mesh if self.place == "mesh" else None,
            max_iter=150 if self.place == "stream" else 1000,
        )


def halves(data):
    return [jax.tree.map(lambda a, part=part: a[part], data) for part in np.s_[:25, 25:]]


def attempt(setting, hardship, random):
    """How a fit ended, and a description of its fault if it has one."""
    data = setting.data(hardship, random)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with compilations() as compiled:
                result = setting.fit(data, int(random.integers(1000)))
        except Exception as error:
            return "refused", fault_of_refusal(error, compiled)
        ending = "warned" if caught else "clean"
        for warning in caught:
            if not issubclass(warning.category, OUR_WARNINGS):
                return (
                    ending,
                    f"foreign warning: {warning.filename}:{warning.lineno} {warning.message}",
                )
        if not caught and not result.converged:
            return ending, f"silently ended as {em.Status(int(result.status)).name}"
        blurred = any(issubclass(warning.category, em.PrecisionWarning) for warning in caught)
        return ending, fault_of_result(result, data, blurred)


def fault_of_refusal(error, compiled):
    last = traceback.extract_tb(error.__traceback__)[-1]
    deliberate = PACKAGE in pathlib.Path(last.filename).parents and last.line.startswith("raise")
    if not deliberate or not isinstance(error, ValueError | em.FitError):
        return f"bare error at {last.filename}:{last.lineno}: {error!r:.300}"
    if isinstance(error, ValueError) and compiled:
        return f"refused only after compiling: {error}"
    return None


def fault_of_result(result, data, blurred):
    """``blurred`` says that the fit warned that its precision cannot hold the data."""
    restarts = jax.device_get(result.restarts)
    params = parameters.padding_to_zero(result.params, result.model.constraints)
    if not all(np.isfinite(a).all() for a in jax.tree.leaves((params, result.objective))):
        return "the result is not finite"
    if any(np.isnan(a).any() for a in (result.log_likelihood, restarts.history)):
        return "NaN in the likelihood or a history"
    if (restarts.status == em.Status.DECREASED).any():
        return "a restart's objective fell"
    if not result.converged:
        return None
    rounding = float(restarts.resolution[np.argmin(np.abs(restarts.objective - result.objective))])
    history = np.asarray(result.history, float)
    fall = (np.maximum.accumulate(history) - history).max()
    if result.method.monotone and fall > rounding:
        return f"the history falls by {fall:.3g}"
    reached = float(result.model.log_likelihood(result.params, data))
    if not abs(reached - float(result.log_likelihood)) <= rounding:
        return f"the log-likelihood is {reached}, not {result.log_likelihood}"
    if blurred or isinstance(result.method, APPROXIMATE):
        return None
    params = result.params
    for _ in range(STEPS):
        params = em.step(result.model, params, data, fixed=result.fixed)
    gain = objective(result.model, params, data) - objective(result.model, result.params, data)
    return f"not converged: {gain:.3g} more nats" if gain > NATS + rounding else None


def objective(model, params, data):
    return float(model.log_likelihood(params, data)) + float(LOG_PRIOR(model, params))


LOG_PRIOR = jax.jit(lambda model, params: model.log_prior(params))
