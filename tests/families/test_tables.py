"""How families read tables: categories, parts of a product, and values that are refused."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import emjax as em
from emjax.core.module import for_device
from emjax.core.numerics.moments import add

LETTERS = ["b", "a", None, "c", "a"]
X = np.arange(4.0)


def bind(family, data):
    return em.Mixture(family, 1).bind(data)


@pytest.mark.parametrize(
    ("values", "categories"),
    [
        (LETTERS, ("a", "b", "c")),
        (pd.Series(LETTERS, dtype="category"), ("a", "b", "c")),
        (pl.DataFrame({"x": pl.Series(LETTERS, dtype=pl.Categorical)}), ("a", "b", "c")),
        ([7, -1, np.nan, 2**40, -1], (-1, 7, 2**40)),
        (["a", 3, None, "b", 3.0], (3, "a", "b")),
    ],
)
def test_categories_are_remembered(values, categories):
    model = bind(em.Categorical(), values)
    assert model.family.categories == (categories,)
    np.testing.assert_array_equal(model.prepare(values).values, [[1], [0], [np.nan], [2], [0]])
    assert model.family.decode(np.array([[2.0], [0.0]])).tolist() == [
        [categories[2]],
        [categories[0]],
    ]
    assert for_device(model) == for_device(bind(em.Categorical(), list("xyz")))
    assert model.bind(values[:2]).family == model.family


def test_categories_add_over_batches():
    model = em.Mixture(em.Categorical(), 1)
    summary = add(model.summarize(["b", "c"]), model.summarize(["a", "b"]))
    assert model.adapt(summary).family.categories == (("a", "b", "c"),)


def test_padding_is_neither_a_parameter_nor_under_the_prior():
    x = [["a", "x"], ["b", "y"], ["a", "z"], ["a", "z"]]
    model = bind(em.Categorical(prior=em.priors.Dirichlet(2)), x)
    params = em.step(model, {"weights": 1, "probs": np.full((2, 3), 1 / 3)}, x)
    expected = [[4 / 6, 2 / 6], [2 / 7, 2 / 7, 3 / 7]]
    np.testing.assert_allclose(params["probs"][0], [[*expected[0], 0], expected[1]], rtol=1e-6)
    log_prior = sum(stats.dirichlet.logpdf(probs, [2] * len(probs)) for probs in expected)
    np.testing.assert_allclose(jax.jit(model.log_prior)(params), log_prior, rtol=1e-5)
    assert model.n_parameters(params) == 3


def test_traced_values_are_never_clamped():
    model = bind(em.Categorical(), [1, 5, 5])
    score = jax.jit(lambda x: model.log_likelihood({"weights": 1, "probs": [0.2, 0.8]}, x))
    np.testing.assert_allclose(score(np.array([5.0, 1.0])), np.log(0.16), rtol=1e-6)
    assert score(np.array([5.0, 6.0])) == -np.inf


def test_unknown_categories_are_refused():
    with pytest.raises(em.DataError, match=r"'T' in row 1, column 0.*'A', 'C'"):
        bind(em.Categorical(), list("ACA")).prepare(list("AT"))
    with pytest.raises(em.DataError, match=r"result\.model"):
        em.Mixture(em.Categorical(), 1).prepare([0, 1])


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        (em.Poisson(), [1, -1], "-1.0 in row 1, column 0; expected a count"),
        (em.NegativeBinomial(), [1, 2.5], "2.5 in row 1"),
        (em.Poisson(), [[1, np.nan]] * 3, "no observed value in column 1"),
        (em.Poisson(), pd.DataFrame({"n": ["3,5", "1"]}), "'3,5' in row 0, column 'n'"),
        (em.Bernoulli(), [0, 2], "expected 0 or 1"),
        (em.Exponential(), [0, -2], "zero or more"),
        (em.Gamma(), [1, 0], "above zero"),
        (em.Multinomial(), [1, 2], "one column"),
        (em.Categorical(3), [0, 3], "3.0 in row 1.*0, 1, 2"),
        (em.Categorical(2), list("abc"), "3 categories"),
        (em.Categorical(), [1, 0.5], "0.5 in row 1"),
        (em.LinearRegression(), X, "needs em.Data"),
        (em.PoissonRegression(), em.Data(np.c_[X, X], covariates=X), "one response a row"),
        (em.LogisticRegression(), em.Data(X, covariates=X), "2.0 in row 2"),
        (em.PoissonRegression(), em.Data(X / 2, covariates=X), "0.5 in row 1"),
        (em.Product(a=(em.Poisson(), 1)), np.c_[X, -X], "row 1, column 1"),
        (em.Product(a=(em.Poisson(), 2)), np.c_[X, X], r"column 2.*\(4, 2\)"),
        (em.Product(a=(em.Poisson(), "n")), X, "no names"),
        (em.Product(a=(em.Poisson(), "n")), pd.DataFrame({"m": X}), "columns 'm'"),
        (em.Product(a=(em.Poisson(), 0), b=(em.Poisson(), -1)), X, "'a' and again to 'b'"),
    ],
)
def test_wrong_values_are_refused(family, data, message):
    with pytest.raises(em.DataError, match=message):
        bind(family, data).prepare(data)


def test_wrong_arguments_are_refused():
    with pytest.raises(TypeError, match=r"em\.priors\.Gamma"):
        em.Poisson(prior=em.priors.Beta())
    with pytest.raises(TypeError, match="pair"):
        em.Product(a=em.Poisson())
    with pytest.raises(ValueError, match="both ends"):
        em.Product(a=(em.Poisson(), slice(1, None)))


def test_a_prior_for_each_component_keeps_their_order():
    model = em.Mixture(em.Poisson(em.priors.Gamma([[9.0], [2.0]])), 2)
    params = {"weights": np.array([0.5, 0.5]), "rate": np.array([[8.0], [1.0]])}
    np.testing.assert_array_equal(model.canonical(params, model.prepare(X))["rate"], [[8], [1]])


@pytest.mark.slow
def test_a_frame_of_mixed_columns_is_fitted_imputed_and_sampled():
    rng, old = np.random.default_rng(0), np.arange(200) % 2
    frame = pd.DataFrame(
        {
            "note": "unused",
            "job": np.where(old, "retired", rng.choice(["student", "nurse"], 200)),
            "visits": rng.poisson(1 + 5 * old).astype(float),
            "age": rng.normal(25 + 45 * old, 3),
        }
    )
    frame.loc[1, ["job", "visits"]] = None
    family = em.Product(
        age=(em.Gaussian("diag"), "age"),
        job=(em.Categorical(), "job"),
        visits=(em.Poisson(), ["visits"]),
    )
    result = em.fit(em.Mixture(family, 2), frame, restarts=4, method=em.EM())
    model, params, means = result.model, result.params, frame.groupby(old)[["age", "visits"]].mean()
    np.testing.assert_allclose(np.c_[params["age.mean"], params["visits.rate"]], means, rtol=1e-4)
    assert result.n_parameters == 1 + 2 * (2 + 2 + 1)
    np.testing.assert_array_equal(model.predict(params, frame[["age", "visits", "job"]]), old)

    job, visits, age = np.asarray(model.impute(params, frame))[1]
    assert job == "retired"
    np.testing.assert_allclose([age, visits], [frame.age[1], means.visits[1]], rtol=1e-4)
    drawn = model.sample(params, 0, 200)
    np.testing.assert_array_equal(model.predict(params, drawn), drawn[:, 0] == "retired")
