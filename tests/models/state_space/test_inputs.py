"""Known inputs, against the model without them and against statsmodels' fits of real data."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import emjax as em
from tests.models.state_space.test_state_space import MODEL, PARAMS, condition, diagonal, ragged

RNG = np.random.default_rng(2)
DRIVEN = PARAMS | {
    "transition_coef": RNG.normal(size=(2, 1)),
    "observation_coef": RNG.normal(size=(3, 2)),
}


def response(latent, covariates):
    """What the inputs of one sequence add to its observations."""
    states = np.zeros((len(latent), 2))
    for t in range(1, len(latent)):
        states[t] = PARAMS["transition"] @ states[t - 1] + DRIVEN["transition_coef"] @ latent[t]
    return states @ PARAMS["observation"].T + covariates @ DRIVEN["observation_coef"].T


def driven(sequences, **fields):
    """The same sequences as they would be with random inputs."""
    rng = np.random.default_rng(1)
    latent, covariates = ([rng.normal(size=(len(y), p)) for y in sequences] for p in (1, 2))
    values = [
        y + response(*inputs) for y, *inputs in zip(sequences, latent, covariates, strict=True)
    ]
    return em.Data(values, covariates=covariates, latent_covariates=latent, **fields)


def test_inputs_only_shift_what_is_predicted(x64):
    plain, data = ragged(), driven(ragged(), weights=[2, 1, 3, 0])
    expected = [condition(PARAMS, y)[2] for y in plain]
    np.testing.assert_allclose(MODEL.pointwise_log_likelihood(DRIVEN, data), expected, atol=1e-10)

    latent, covariates = RNG.normal(size=(4, 2, 1)), RNG.normal(size=(4, 2, 2))
    ahead = MODEL.forecast(DRIVEN, data, 2, covariates=covariates, latent_covariates=latent)
    imputed = MODEL.impute(DRIVEN, data)
    for i, y in enumerate(plain):
        inputs = (data.latent_covariates[i], latent[i]), (data.covariates[i], covariates[i])
        shift = response(*map(np.vstack, inputs))
        mean = condition(PARAMS, np.vstack([y, np.full((2, 3), np.nan)]))[0][-shift.size :]
        found = np.vstack([imputed[i], ahead.mean[i]])
        np.testing.assert_allclose(found, mean.reshape(-1, 3) + shift, atol=1e-10)


def test_inputs_only_shift_a_sample():
    data, lengths = driven([np.zeros((t, 3)) for t in (5, 3)]), [5, 3]
    inputs = {name: np.vstack(getattr(data, name)) for name in ("covariates", "latent_covariates")}
    found = MODEL.sample(DRIVEN, 0, 8, lengths=lengths, **inputs)
    expected = MODEL.sample(PARAMS, 0, 8, lengths=lengths) + np.vstack(data.values)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_the_fast_path_takes_inputs(x64):
    data = driven([RNG.normal(size=(t, 3)) for t in (400, 290)], weights=[1, 2])
    model, e_step = MODEL.bind(data), jax.jit(em.StateSpace.e_step)
    found = (e_step(own, DRIVEN, model.prepare(data)) for own in (model.shortcut(), model))
    for fast, stable in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(fast, stable, rtol=1e-10, atol=1e-9)


def test_inputs_are_matched_by_name():
    frame = pd.DataFrame(RNG.normal(size=(20, 4)), columns=list("abcd"))
    y = RNG.normal(size=(20, 3))
    data = em.Data(y, covariates=frame[["a", "b"]], latent_covariates=frame[["c", "d"]])
    model = MODEL.bind(data)
    swapped = data.replace(covariates=frame[["b", "a"]], latent_covariates=frame[["d", "c"]])
    jax.tree.map(np.testing.assert_array_equal, model.prepare(swapped), model.prepare(data))
    with pytest.raises(em.DataError, match="latent_covariates lacks the column 'd'"):
        model.prepare(data.replace(latent_covariates=frame[["c"]]))


def test_inputs_must_suit_the_parameters():
    y, u = np.zeros((5, 3)), np.ones((5, 1))
    with pytest.raises(em.DataError, match="covariates are needed for the data"):
        MODEL.smooth(DRIVEN, y)
    with pytest.raises(em.DataError, match="params has no transition_coef"):
        MODEL.sample(PARAMS, 0, 5, latent_covariates=u)
    with pytest.raises(em.DataError, match=r"has shape \(5, 1\); expected 2 columns"):
        MODEL.sample(DRIVEN, 0, 5, covariates=u, latent_covariates=u)


def read(name):
    return pd.read_csv(Path(__file__).parents[2] / "data" / f"{name}.csv")


def okun():
    frame = read("okun").assign(offset=1.0)
    data = em.Data(frame["dunemp"], latent_covariates=frame[["offset", "gdp_growth"]])
    return data, {"observation": 1, "initial_mean": 0, "initial_cov": 1}


def seatbelts():
    frame = read("seatbelts")
    data = em.Data(frame["log_drivers"], covariates=frame[["log_petrol", "law", "cos12", "sin12"]])
    return data, {"transition": 1, "observation": 1, "initial_mean": 0, "initial_cov": 1e4}


def us_macro():
    fixed = {"transition_cov": 1, "initial_mean": 0, "initial_cov": 1}
    return read("us_macro"), fixed | {"observation_cov": diagonal(4)}


# The maxima that statsmodels 0.15.0 finds: the log-likelihood, the number of parameters, and one.
REFERENCES = {
    okun: (40.74176846, 5, "transition_coef", [[0.17285816, -0.20838748]]),
    seatbelts: (
        168.20236832,
        6,
        "observation_coef",
        [[-0.3128844, -0.233995, 0.059094, -0.1149624]],
    ),
    us_macro: (
        -1268.7369956,
        9,
        "observation_cov",
        np.diag([0.219495, 16.1552, 0.562539, 0.663616]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCES)
def test_a_fit_matches_statsmodels(case, x64):
    (data, fixed), (log_likelihood, count, name, value) = case(), REFERENCES[case]
    result = em.fit(em.StateSpace(1), data, fixed=fixed, tol=1e-9)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert result.n_parameters == count
    np.testing.assert_allclose(result.params[name], value, rtol=1e-3)
