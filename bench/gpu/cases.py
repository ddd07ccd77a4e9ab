"""Every built-in model, with simulated data of any size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import emjax as em
from bench.problems import gaussian_clusters


def predict(model, params, data):
    return model.predict(params, data)


def log_likelihood(model, params, data):
    return model.log_likelihood(params, data)


class Case(NamedTuple):
    """A model, its data, and a traceable function that applies a fit to that data."""

    model: em.Model
    data: Any
    prediction: Callable[[em.Model, Any, Any], Any] = predict


def with_missing(x, share=0.1):
    """``x`` with that share of its cells missing at random."""
    return np.where(np.random.default_rng(1).random(x.shape) < share, np.nan, x)


def regimes(n, d, k):
    """One sequence that stays in each of ``k`` states for ten steps at a time."""
    random = np.random.default_rng(0)
    states = random.integers(k, size=n).repeat(10)[:n]
    return (2 * random.normal(size=(k, d))[states] + random.normal(size=(n, d))).astype(np.float32)


def mixture(n, d=8, k=16, *, missing=False):
    x = gaussian_clusters(n, d, k)
    return Case(em.Mixture(em.Gaussian(), k), with_missing(x) if missing else x)


def hmm(n, k=4):
    return Case(em.HMM(em.Gaussian("diag"), k), regimes(n, 2, k))


def state_space(n, state=4, *, missing=False):
    x = regimes(n, 3, 8)
    return Case(em.StateSpace(state), with_missing(x) if missing else x)


def _other_families(n):
    """One column, or three, for each family that has no case of its own."""
    random = np.random.default_rng(0)
    z, covariate = random.integers(2, size=n), random.normal(size=n)
    columns = [
        (em.Poisson(), random.poisson(2 + 6 * z)),
        (em.Exponential(), random.exponential(1 + 2 * z)),
        (em.Bernoulli(), random.random(n) < 0.2 + 0.5 * z),
        (em.Categorical(3), random.integers(2, size=n) + z),
        (em.Gamma(), random.gamma(2 + 4 * z)),
        (em.NegativeBinomial(), random.negative_binomial(3, 0.5 - 0.3 * z)),
        (em.LinearRegression(), random.normal(z * covariate)),
        (em.LogisticRegression(), random.logistic(z * covariate) > 0),
        (em.PoissonRegression(), random.poisson(np.exp(z + 0.3 * covariate))),
    ]
    parts = {f"column{j}": (family, j) for j, (family, _) in enumerate(columns)}
    parts["tally"] = em.Multinomial(), [len(columns) + j for j in range(3)]
    tallies = random.multinomial(9, np.array([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]])[z])
    values = np.column_stack([*(column for _, column in columns), tallies])
    return Case(em.Mixture(em.Product(**parts), 2), em.Data(values, covariates=covariate))


def _with_latent_covariates(case):
    covariates = np.random.default_rng(2).normal(size=(len(case.data), 2))
    return case._replace(data=em.Data(case.data, latent_covariates=covariates))


def _groups(n):
    """Two correlated responses, for subjects of ten rows each."""
    y, covariates = _line(n)
    values = gaussian_clusters(n, 2, 3) + y[:, None]
    data = em.Data(values, covariates=covariates, groups=np.arange(n) // 10)
    return Case(em.Mixture(em.LinearRegression(), 3), data)


def _factors(n, d=8):
    random = np.random.default_rng(0)
    return random.normal(size=(n, 2)) @ random.normal(size=(2, d)) + random.normal(size=(n, d))


def _line(n):
    random = np.random.default_rng(0)
    covariates = random.normal(size=(n, 3))
    return random.normal(1 + covariates @ [1, -0.5, 0.2]), covariates


def _censored(n):
    y, covariates = _line(n)
    return Case(em.CensoredRegression(lower=0), em.Data(y.clip(0), covariates=covariates))


def _truncated(n):
    y, covariates = _line(2 * n)
    kept = np.flatnonzero(y > 0)[:n]
    return Case(em.TruncatedRegression(lower=0), em.Data(y[kept], covariates=covariates[kept]))


def _irt(n):
    random = np.random.default_rng(0)
    return Case(em.IRT(), random.logistic(random.normal(size=(n, 1)) - np.linspace(-2, 2, 20)) > 0)


def _tomography(n):
    """About ``n`` detectors: as many views as there are bins in each."""
    side = round(n**0.5)
    position = np.linspace(-1, 1, side)
    counts = np.random.default_rng(0).poisson(1 + 50 * (1 - position**2) ** 0.5, (side, side))
    return Case(em.Tomography(em.ParallelBeam(side, side), (side, side), background=1.0), counts)


def _grammar(n):
    """``n`` words. Parse trees are built on the host, so the likelihood stands for prediction."""
    words = np.random.default_rng(0).choice(list("abcdef"), size=(n // 8, 8))
    return Case(em.PCFG(4), [" ".join(sentence) for sentence in words], log_likelihood)


def _latent(n):
    def log_joint(params, x, z):
        return jnp.log(params["weights"][z]) + norm.logpdf(x, params["mean"][z])

    def start(key, data):
        return {"weights": jnp.full(3, 1 / 3), "mean": 3 * jax.random.normal(key, (3,))}

    model = em.Latent(log_joint, em.Discrete(3), start, {"weights": em.constraints.simplex})
    return Case(model, gaussian_clusters(n, 1, 3)[:, 0])


#: For each name, a function from the number of rows to the case.
CASES: dict[str, Callable[[int], Case]] = {
    "Gaussian mixture, d=8, k=16": mixture,
    "Gaussian mixture, missing cells": lambda n: mixture(n, missing=True),
    "VVE mixture with latent covariates, d=4, k=4": lambda n: _with_latent_covariates(
        Case(em.Mixture(em.Gaussian("VVE"), 4), gaussian_clusters(n, 4, 4))
    ),
    "mixture of regressions with groups, k=3": _groups,
    "Student's t mixture, d=4, k=4": lambda n: Case(
        em.Mixture(em.StudentT(), 4), gaussian_clusters(n, 4, 4)
    ),
    "mixture of the other ten families, k=2": _other_families,
    "variational mixture, d=4, k=4": lambda n: Case(
        em.Variational(em.Mixture(em.Gaussian(), 4)), gaussian_clusters(n, 4, 4)
    ),
    "k-means, d=8, k=16": lambda n: Case(em.KMeans(16), gaussian_clusters(n, 8, 16)),
    "HMM, k=4": hmm,
    "HMM with latent covariates, k=4": lambda n: _with_latent_covariates(hmm(n)),
    "state space, state 4, missing cells": lambda n: state_space(n, missing=True),
    "factor analysis, d=8, missing cells": lambda n: Case(
        em.FactorAnalysis(2), with_missing(_factors(n))
    ),
    "censored regression": _censored,
    "truncated regression": _truncated,
    "item response, 20 items": _irt,
    "tomography": _tomography,
    "grammar, sentences of 8 words": _grammar,
    "Latent, 3 values": _latent,
}
