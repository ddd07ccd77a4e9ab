"""What files leave in data by accident. Binding a model reads the data and compiles nothing."""

import io
import pathlib

import numpy as np
import pandas as pd
import polars as pl
import pytest

import emjax as em
from emjax.core.numerics.moments import add

TWO = em.Mixture(em.Gaussian(), 2)
GEYSER = pd.DataFrame(em.datasets.load("faithful")[:60], columns=["eruptions", "waiting"])


def log_joint(params, x, z):
    return -((x - params["mean"][z]) ** 2).sum()


MODELS = {
    "mixture": TWO,
    "hmm": em.HMM(em.Gaussian(), 2),
    "nested": em.HMM(em.Mixture(em.Gaussian(), 2), 2),
    "product": em.Mixture(em.Product(a=(em.Gaussian(), 0), b=(em.StudentT(), [1, -1])), 2),
    "kmeans": em.KMeans(2),
    "variational": em.Variational(TWO),
    "latent": em.Latent(log_joint, em.Discrete(2), lambda key, data: {"mean": data[:2]}),
    "state space": em.StateSpace(1),
    "factors": em.FactorAnalysis(1),
}


def with_cell(frame, rows, value):
    frame = frame.astype(object if isinstance(value, str) else float)
    frame.iloc[rows, 1] = value
    return frame


def through_csv(frame, reader=pd, index=False):
    return reader.read_csv(io.StringIO(frame.to_csv(index=index)))


def the_warning(model, data):
    with pytest.warns(em.DataWarning) as caught:
        model.bind(data)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return str(caught[0].message)


@pytest.mark.parametrize("reader", [pd, pl])
@pytest.mark.parametrize("cell", ["?", " ", "Total", "waiting", "3,5"])
def test_the_error_shows_the_cell_that_made_a_column_text(reader, cell):
    frame = through_csv(with_cell(GEYSER, 30, cell), reader)
    for model in (TWO, em.StateSpace(1), em.FactorAnalysis(1), em.IRT("graded")):
        with pytest.raises(em.DataError) as error:
            em.fit(model, frame)
        assert f"{cell!r} in row 30, column 'waiting'" in str(error.value)
    for model in (em.Mixture(em.LinearRegression(), 2), em.CensoredRegression(0)):
        with pytest.raises(em.DataError, match=r"covariates has .* in row 30, column 'waiting'"):
            em.fit(model, em.Data(GEYSER.eruptions, covariates=frame))


def test_a_stray_word_is_shown_among_numbered_categories():
    answers = pd.DataFrame({"a": np.arange(60) % 2, "b": np.arange(60) % 3})
    model = em.Mixture(em.Categorical(), 2)
    for cell in ("?", "b"):
        said = the_warning(model, through_csv(with_cell(answers, 30, cell)))
        assert f"{cell!r} in row 30, column 'b'" in said
    with pytest.raises(em.DataError, match=r"'\?' in row 30, column 'b'"):
        model.bind(answers).prepare(through_csv(with_cell(answers, 30, "?")))
    for rows, answer in (([3, 30], "?"), (30, "5+")):
        bound = model.bind(through_csv(with_cell(answers, rows, answer)))
        assert answer in bound.family.categories[1]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_an_index_and_a_code_share_one_warning(model):
    said = the_warning(model, through_csv(with_cell(GEYSER, [5, 17, 40], -999), index=True))
    assert "column 'Unnamed: 0' looks like row numbers" in said
    assert "-999 in 3 rows of column 'waiting'" in said


def test_a_code_is_not_silently_taken_for_a_score():
    scores = np.arange(60).reshape(20, 3) % 5 + 1
    scores[[2, 9], 1] = 99
    assert "99 in 2 rows of column 1" in the_warning(em.IRT("graded"), scores)


def test_a_fit_warns_once():
    frame = through_csv(with_cell(GEYSER, [5, 17, 40, 41, 50], -999), index=True)
    start = {"weights": [1.0], "mean": np.zeros((1, 3)), "cov": np.eye(3)[None]}
    with pytest.warns(em.DataWarning, match="Unnamed: 0.*-999") as caught:
        em.fit(em.Mixture(em.Gaussian(), 1), frame, init=start, method=em.EM())
    assert [w.category for w in caught].count(em.DataWarning) == 1


@pytest.mark.parametrize("name", ["", "...1", "X", "rownames", "index", "__index_level_0__"])
def test_each_spelling_of_an_index(name):
    frame = pl.DataFrame({name: np.arange(1, 61), "waiting": GEYSER.waiting.to_numpy()})
    assert f"column {name!r}" in the_warning(TWO, frame)
    TWO.bind(GEYSER.rename(columns={"eruptions": name}))


@pytest.mark.parametrize("code", [-9, -99, -999, 999, 9999, -999.9, -32768, 99999])
def test_each_code_in_values_and_covariates(code, precision):
    frame = with_cell(GEYSER, [5, 17], code).astype(precision)
    assert f"data has {code} in 2 rows of column 1" in the_warning(TWO, frame.to_numpy())
    for model in (em.HMM(em.LinearRegression(), 2), em.CensoredRegression(0)):
        said = the_warning(model, em.Data(GEYSER.eruptions, covariates=frame))
        assert f"covariates has {code} in 2 rows of column 'waiting'" in said
        assert f"data has {code}" in the_warning(model, em.Data(frame.waiting, covariates=GEYSER))


def test_codes_are_counted_by_weight_and_over_batches():
    frame = with_cell(GEYSER, [5, 40], 9999)
    TWO.bind(em.Data(frame, weights=np.arange(60) != 5))
    assert "3 rows" in the_warning(TWO, em.Data(frame, weights=1 + (np.arange(60) == 5)))
    with pytest.warns(em.DataWarning, match="9999 in 2 rows"):
        TWO.adapt(add(TWO.summarize(frame[:30]), TWO.summarize(frame[30:])))


def test_codes_at_both_ends_do_not_hide_each_other():
    said = the_warning(TWO, with_cell(with_cell(GEYSER, [1, 2], -999), [3, 4], 9999))
    assert "has -999" in said
    assert "has 9999" in said


def test_ignored_columns_and_censoring_limits_bring_no_warning():
    frame = through_csv(with_cell(GEYSER, [5, 17], 999), index=True)
    em.Mixture(em.Product(a=(em.Gaussian(), "eruptions")), 2).bind(frame)
    em.CensoredRegression(upper=999).bind(frame.waiting)


def test_ordinary_data_brings_no_warning():
    model, rng = em.Mixture(em.Gaussian("diag"), 1), np.random.default_rng(0)
    tables = [em.datasets.load(name) for name in em.datasets.names()]
    tables += map(pd.read_csv, (pathlib.Path(__file__).parents[2] / "data").glob("*.csv"))
    shape = 200, 300
    tables += [
        rng.normal(1000, 1, shape) * (rng.random(shape) < 0.7),
        rng.normal(90, 20, shape).clip(None, 99).round(),
        rng.poisson(np.where(rng.random(shape) < 0.9, 2, 97)),
        rng.lognormal(2, 1.5, shape).round(),
        (5 * rng.standard_cauchy(shape)).round(),
        rng.normal(rng.choice([-999, 0, 9999], shape), 1).round(),
        rng.choice([0, 99], shape),
    ]
    for table in tables:
        model.bind(table)


@pytest.mark.parametrize(
    "model", [TWO, em.HMM(em.StudentT(), 2), em.Variational(TWO), em.StateSpace(1)]
)
def test_too_many_columns_for_a_full_covariance_are_refused(model):
    wide = np.broadcast_to(np.arange(12.0)[:, None], (12, 200_000))
    with pytest.raises(em.DataError, match=r"200,000 columns.*limit .* is [\d,]+ columns"):
        em.fit(model, wide)
