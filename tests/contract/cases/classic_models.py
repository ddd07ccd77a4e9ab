"""Censored and truncated regression, the state-space model and tomography."""

import numpy as np

import emjax as em
from tests.contract.case import Case

_RNG = np.random.default_rng(0)
_LINE = {"intercept": 1.0, "coef": [2.0, -1.0], "scale": 1.5}
_COVARIATES = _RNG.normal(size=(600, 2))
_DECAY = {
    "transition": [[0.8]],
    "observation": [[1.0], [-0.6]],
    "transition_cov": [[1.0]],
    "observation_cov": [[0.5, 0.2], [0.2, 0.8]],
    "initial_mean": [3.0],
    "initial_cov": [[2.0]],
}
_DRIVEN = _DECAY | {
    "transition_coef": [[1.0, -0.7]],
    "observation_coef": [[0.8], [-1.2]],
    "observation_cov": [[0.5, 0], [0, 0.8]],
}


def _driven_sequences():
    inputs = np.random.default_rng(1).normal(size=(1500, 2))
    fields = {"lengths": [12, 7, 1] * 75, "covariates": inputs[:, :1]}
    fields["latent_covariates"] = np.column_stack([np.ones(1500), inputs[:, 1]])
    values = np.array(em.StateSpace(1).sample(_DRIVEN, 0, 1500, **fields))
    values[::7, 0] = np.nan
    return em.Data(values, **fields)


CASES = [
    Case("censored", em.CensoredRegression(0, 4), truth=_LINE, covariates=_COVARIATES),
    Case("truncated", em.TruncatedRegression(-1), truth=_LINE, covariates=_COVARIATES),
    Case(
        "state space",
        em.StateSpace(1),
        truth=_DECAY,
        n=1500,
        lengths=[12, 7, 1] * 75,
        fixed={"observation": [[1.0], [np.nan]]},
        slow=True,
    ),
    Case(
        "state space with inputs",
        em.StateSpace(1),
        _driven_sequences,
        truth=_DRIVEN,
        fixed={"observation": [[1.0], [np.nan]], "observation_cov": [[np.nan, 0], [0, np.nan]]},
        slow=True,
    ),
    Case(
        "tomography",
        em.Tomography(_RNG.exponential(size=(40, 6)) ** 2, (2, 3), background=2.0),
        truth={"image": [[30.0, 10, 20], [5, 40, 15]]},
        n=40,
    ),
]
