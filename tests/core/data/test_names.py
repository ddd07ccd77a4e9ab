"""A fitted model matches the columns and covariates of a later frame by name."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import emjax as em
from emjax.core.data.containers import AlignedBatches
from emjax.core.model import parameter_shapes
from emjax.core.module import for_device
from emjax.engine.executors.reader import Reader

RNG = np.random.default_rng(0)
GROUP = np.arange(60) // 15 % 2
PEOPLE = pd.DataFrame(
    {"a": RNG.normal(3 * GROUP), "b": RNG.normal(50 + 20 * GROUP, 5), "c": RNG.normal(-5 * GROUP)}
)
ANSWERS = pd.DataFrame(RNG.integers(2, size=(60, 3)), columns=list("abc"), dtype=float)
RESPONSE = (0.1 * PEOPLE.b + 3 * PEOPLE.a + RNG.normal(size=60)).to_numpy()
TWO = em.Mixture(em.Gaussian(), 2)


def log_joint(params, x, z):
    return -((x - params["mean"][z]) ** 2).sum()


def regression_log_joint(params, x, z, covariates):
    return -((x - covariates @ params["coef"][z]) ** 2).sum()


def values(frame):
    return frame


def covariates(frame):
    return em.Data(RESPONSE, covariates=frame)


def two_sequences(frame):
    return [frame[:30], frame[30:]]


def covariates_of_two_sequences(frame):
    return em.Data(np.split(RESPONSE, 2), covariates=two_sequences(frame))


# Each model, the frame that it is bound to, and how that frame becomes its data.
CASES = {
    "mixture": (TWO, PEOPLE, values),
    "hmm": (em.HMM(em.Gaussian(), 2), PEOPLE, values),
    "nested": (em.HMM(em.Mixture(em.Gaussian(), 2), 2), PEOPLE, values),
    "kmeans": (em.KMeans(2), PEOPLE, values),
    "variational": (em.Variational(TWO), PEOPLE, values),
    "state space": (em.StateSpace(1), PEOPLE, values),
    "factors": (em.FactorAnalysis(1), PEOPLE, values),
    "irt": (em.IRT(), ANSWERS, values),
    "latent": (em.Latent(log_joint, em.Discrete(2), lambda k, x: {"mean": x[:2]}), PEOPLE, values),
    "hmm mixture": (em.Mixture(em.HMM(em.Gaussian(), 2), 2), PEOPLE, two_sequences),
    "regressions": (em.Mixture(em.LinearRegression(), 2), PEOPLE, covariates),
    "switching": (em.HMM(em.LinearRegression(), 2), PEOPLE, covariates_of_two_sequences),
    "censored": (em.CensoredRegression(3), PEOPLE, covariates),
    "truncated": (em.TruncatedRegression(-50), PEOPLE, covariates),
    "latent regression": (
        em.Latent(regression_log_joint, em.Discrete(2), lambda k, x: {"coef": np.ones((2, 3))}),
        PEOPLE,
        covariates,
    ),
}
each_case = pytest.mark.parametrize(("model", "frame", "data"), CASES.values(), ids=CASES)


def assert_same(found, expected):
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def as_polars(frame):
    return pl.DataFrame({name: frame[name].to_numpy() for name in frame})


def any_params(model, data):
    """Valid parameters, without the cost of a fit."""
    like = parameter_shapes(model, model.prepare(data))
    params = {name: RNG.uniform(0.5, 1.5, leaf.shape) for name, leaf in like.items()}
    for name, value in params.items():
        if name.endswith("cov") and value.ndim > 1:
            params[name] = value * np.eye(value.shape[-1])
        elif name in ("weights", "initial", "transition"):
            params[name] = value / value.sum(axis=-1, keepdims=True)
    return params


@each_case
@pytest.mark.parametrize("convert", [pd.DataFrame, as_polars])
def test_reordered_extra_renamed_and_absent_columns(model, frame, data, convert):
    model = model.bind(data(convert(frame)))
    expected, later = model.prepare(data(frame.to_numpy())), frame[["c", "a", "b"]]
    assert_same(model.prepare(data(convert(later))), expected)
    for changed, message in [
        (later.assign(note="x"), "Ignoring the column 'note'"),
        (later.rename(columns={"b": "b "}), "'b ' is taken for 'b'"),
        (frame.rename(columns=str.upper), "'A' is taken for 'a', 'B' is taken for 'b'"),
    ]:
        with pytest.warns(em.DataWarning, match=message) as caught:
            assert_same(model.prepare(data(convert(changed))), expected)
        assert len(caught) == 1
    with pytest.raises(em.DataError, match="lacks the column 'b'"):
        model.prepare(data(convert(frame[["c", "a"]])))


@each_case
def test_binding_again_keeps_the_training_order(model, frame, data):
    model, later = model.bind(data(frame)), data(frame[["c", "a", "b"]])
    for again in (model.bind(later), model.bind(data(frame.to_numpy()))):
        assert_same(again.prepare(later), model.prepare(data(frame)))


@each_case
def test_names_cause_no_compilation(model, frame, data):
    named, unnamed = (for_device(model.bind(data(x))) for x in (frame, frame.to_numpy()))
    assert jax.tree.structure(named) == jax.tree.structure(unnamed)


def test_a_fitted_regression_mixture_matches_covariates_everywhere(tmp_path):
    start = {"weights": [1.0], "intercept": [0.0], "coef": np.zeros((1, 3)), "scale": [1.0]}
    model = em.Mixture(em.LinearRegression(), 1)
    fit = em.fit(model, covariates(PEOPLE), init=start, method=em.EM())
    em.save(tmp_path / "fit.emjax", fit)
    model, params, later = em.load(tmp_path / "fit.emjax").model, fit.params, PEOPLE[list("cab")]
    assert abs(model.log_likelihood(params, covariates(later)) - fit.log_likelihood) < 0.01
    assert_same(*(model.sample(params, 0, 60, covariates=x) for x in (later, PEOPLE)))
    assert_same(*(em.step(model, params, covariates(x)) for x in (later, PEOPLE)))
    with pytest.warns(em.DataWarning, match="'d'") as caught:
        em.step(model, params, covariates(later.assign(d=1)))
    assert len(caught) == 1
    with pytest.raises(em.DataError, match="covariates lacks the column 'b'"):
        em.step(model, params, covariates(later[["c", "a"]]))


def test_a_fitted_model_can_be_fitted_to_other_columns():
    frame = pd.DataFrame(em.datasets.load("faithful"), columns=["a", "b"])
    assert em.fit(TWO.bind(PEOPLE), frame).model.columns == ("a", "b")


@pytest.mark.parametrize("name", ["mixture", "hmm", "state space", "factors", "irt"])
def test_impute_keeps_the_order_given(name):
    model, frame, _ = CASES[name]
    model = model.bind(frame)
    params, incomplete = any_params(model, frame), frame.mask(np.eye(60, 3, dtype=bool))
    expected = np.asarray(model.impute(params, incomplete))[:, [2, 0, 1]]
    np.testing.assert_allclose(expected[3:], frame[list("cab")][3:], rtol=1e-6)
    assert_same(model.impute(params, incomplete[list("cab")]), expected)


@pytest.mark.parametrize("columns", [("c", "a"), (3, 1)])
def test_a_product_needs_only_its_own_columns(columns):
    frame = PEOPLE.assign(id="x")[["id", "a", "b", "c"]]
    family = em.Product(p=(em.Gaussian(), columns[0]), q=(em.Gaussian(), columns[1]))
    model = em.Mixture(family, 2).bind(frame)
    params = any_params(model, frame)
    for names in (["c", "a"], ["c", "other", "a"], ["c", "b", "other", "id", "a"]):
        later = frame.assign(other=1)[names]
        assert_same(model.bind(later).prepare(later), model.prepare(frame))
        np.testing.assert_allclose(model.impute(params, later), frame[["c", "a"]], rtol=1e-6)
    with pytest.raises(em.DataError, match="column 'c'"):
        model.prepare(frame[["id", "a", "b"]])


def test_the_ends_of_intervals_are_matched():
    ends = pd.DataFrame({"low": RESPONSE, "high": RESPONSE + 1})
    model = em.CensoredRegression().bind(ends)
    assert_same(model.prepare(ends[["high", "low"]]), model.prepare(ends))


def test_repeated_names_are_matched_in_turn():
    frame = PEOPLE.set_axis(["a", "a", "c"], axis=1)
    model = TWO.bind(frame)
    assert_same(model.prepare(frame.iloc[:, [2, 0, 1]]), model.prepare(frame))


def test_a_stream_is_bound_as_if_its_batches_were_in_one_order():
    stream = em.Stream(lambda: [PEOPLE[:30], PEOPLE[30:][list("cab")]])
    found, expected = (
        model.family.whitening for model in (Reader(TWO, stream).model, TWO.bind(PEOPLE))
    )
    np.testing.assert_allclose(found.centre, expected.centre)
    np.testing.assert_allclose(found.variance, expected.variance)


def test_a_simulating_bootstrap_matches_covariates():
    model = em.HMM(em.LinearRegression(), 1).bind(covariates(PEOPLE))
    params = any_params(model, covariates(PEOPLE))
    frames = PEOPLE[list("cab")], PEOPLE
    assert_same(*(em.bootstrap(model, params, covariates(x), n=2) for x in frames))


def test_batches_are_matched_to_the_first():
    renamed = as_polars(PEOPLE[list("cab")].rename(columns={"a": "A"}))
    batches = AlignedBatches([covariates(x) for x in (PEOPLE, PEOPLE[list("bca")], renamed)])
    with pytest.warns(em.DataWarning, match="batch 2.*'A' is taken for 'a'") as caught:
        two_passes = [*batches, *batches]
    assert len(caught) == 1
    assert renamed.columns == ["c", "A", "b"]
    for batch in two_passes:
        assert list(batch.covariates.columns) == ["a", "b", "c"]
        assert_same(batch.covariates.to_numpy(), PEOPLE.to_numpy())
    with pytest.raises(em.DataError, match="batch 1 lacks the column 'c'"):
        list(AlignedBatches([PEOPLE, PEOPLE[["a", "b"]]]))
