"""Regressions with several responses or several trials, and items with a prior."""

import numpy as np

import emjax as em
from tests.contract.case import Case

N = 400
COVARIATES = np.random.default_rng(0).normal(size=(N, 1))
MIXING = {"weights": [0.4, 0.6]}
CHAIN = {"initial": [0.5, 0.5], "transition": [[0.8, 0.2], [0.3, 0.7]]}
PLANES = {
    "intercept": [[0.0, 1.0], [3.0, -2.0]],
    "coef": [[[-1.0], [0.5]], [[1.5], [2.0]]],
    "cov": [[[1.0, 0.6], [0.6, 0.8]], [[0.5, -0.2], [-0.2, 1.0]]],
}


def with_missing_responses():
    model = em.HMM(em.LinearRegression(), 2)
    values = np.array(model.sample(CHAIN | PLANES, 0, N, covariates=COVARIATES))
    values[np.random.default_rng(1).random(values.shape) < 0.15] = np.nan
    return em.Data(values, covariates=COVARIATES, lengths=[10] * 40)


CASES = [
    Case(
        "mixture-several-responses",
        em.Mixture(em.LinearRegression(), 2),
        truth=MIXING | PLANES,
        n=N,
        covariates=COVARIATES,
        tolerance=0.35,
        slow=True,
    ),
    Case(
        "hmm-several-responses-missing-fixed-prior",
        em.HMM(em.LinearRegression(em.priors.NormalInverseWishart()), 2),
        data=with_missing_responses,
        covariates=COVARIATES,
        n=N,
        fixed={"coef": [[[np.nan], [0.5]], [[np.nan], [np.nan]]]},
        slow=True,
    ),
    Case(
        "mixture-several-trials",
        em.Mixture(em.LogisticRegression().replace(trials=20.0), 2),
        truth=MIXING | {"intercept": [-1.5, 1.0], "coef": [[-1.0], [0.8]]},
        n=N,
        covariates=COVARIATES,
        slow=True,
    ),
    Case(
        "irt-3pl-prior",
        em.IRT("3pl", prior=em.priors.ItemPrior()),
        truth={
            "discrimination": np.linspace(1, 1.6, 6),
            "difficulty": np.linspace(-1.5, 1.5, 6),
            "guessing": np.full(6, 0.2),
        },
        n=2000,
        tolerance=0.35,
        slow=True,
    ),
]
