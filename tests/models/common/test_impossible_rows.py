"""Rows that no component can produce, and components that sit on tied values."""

import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em

# No component ever has the second column on.
PARAMS = {"weights": np.array([0.25, 0.75]), "probs": np.array([[0.9, 0, 0.2], [0.1, 0, 0.6]])}
ROWS = np.array([[1, 0, 0], [0, 0, 1], [1, 1, np.nan]])


def test_a_mixture_labels_an_impossible_row_minus_one(precision):
    model = em.Mixture(em.Bernoulli(), 2)
    np.testing.assert_array_equal(model.predict(PARAMS, ROWS), [0, 1, -1])
    np.testing.assert_array_equal(model.posterior(PARAMS, ROWS)[2], 0)
    assert model.log_likelihood(PARAMS, ROWS) == -np.inf
    np.testing.assert_allclose(model.impute(PARAMS, ROWS)[2, 2], 0.25 * 0.2 + 0.75 * 0.6, 1e-6)


def test_a_mixture_of_hmms_labels_an_impossible_sequence_minus_one():
    params = {
        "weights": PARAMS["weights"],
        "initial": np.ones((2, 1)),
        "transition": np.ones((2, 1, 1)),
        "probs": PARAMS["probs"][:, None],
    }
    model, sequences = em.Mixture(em.HMM(em.Bernoulli(), 1), 2), np.stack([ROWS] * 2, axis=1)
    np.testing.assert_array_equal(model.predict(params, sequences), [0, 1, -1])
    assert model.log_likelihood(params, sequences) == -np.inf


def test_a_discrete_latent_labels_an_impossible_row_minus_one():
    def log_joint(params, x, z):
        return jnp.where(abs(x - params["centre"][z]) < 1, 0.0, -jnp.inf)

    params, x = {"centre": np.array([0.0, 5.0])}, np.array([5.5, 0.5, 3.0])
    model = em.Latent(log_joint, em.Discrete(2), lambda key, data: params)
    np.testing.assert_array_equal(model.predict(params, x), [1, 0, -1])
    assert model.log_likelihood(params, x) == -np.inf


@pytest.mark.parametrize("tie", [0, 7.3, 250])
def test_exact_ties_are_not_blamed_on_precision_or_outliers(tie, precision):
    x = tie + np.r_[np.zeros(300), np.random.default_rng(0).normal(3, 1, 700).clip(0)]
    with pytest.warns(em.ConvergenceWarning, match="tied values") as caught:
        em.fit(em.Mixture(em.Gaussian(), 2), x)
    said = " ".join(str(warning.message) for warning in caught)
    assert "float" not in said
    assert "outlier" not in said
