"""Mixtures and HMMs with latent covariates, and mixtures with groups."""

import numpy as np

import emjax as em
from tests.contract.case import Case

_RANDOM = np.random.default_rng(0)
_INPUTS = _RANDOM.normal(size=(600, 2))
_GROUPS = _RANDOM.integers(200, size=600)
_GATE = {"weights_intercept": [0.0, 0.8], "weights_coef": [[0.0], [1.5]]}


def _case(name, model, truth, **fields):
    def data():
        return em.Data(np.array(model.sample(truth, 0, 600, **fields)), **fields)

    covariates = fields.get("covariates")
    return Case(name, model, data, truth, covariates=covariates, tolerance=0.5, slow=True)


CASES = [
    _case(
        "gated-experts",
        em.Mixture(em.LinearRegression(), 2),
        _GATE | {"intercept": [-2.0, 3.0], "coef": [[-1.0], [2.0]], "scale": [0.5, 1.0]},
        covariates=_INPUTS[:, :1],
        latent_covariates=_INPUTS[:, :1],
    ),
    _case(
        "groups",
        em.Mixture(em.Poisson(), 2, prior=em.priors.Dirichlet(1.5)),
        {"weights": [0.4, 0.6], "rate": [2.0, 5.0]},
        groups=_GROUPS,
    ),
    _case(
        "hmm-latent-covariates",
        em.HMM(em.Poisson(), 2),
        {
            "initial": [0.4, 0.6],
            "transition_intercept": [[0.0, -1.5], [0.0, 1.0]],
            "transition_coef": [[[0.0], [1.5]], [[0.0], [-1.0]]],
            "rate": [2.0, 9.0],
        },
        lengths=[4, 6, 10] * 30,
        latent_covariates=_INPUTS[:, 1],
    ),
]
