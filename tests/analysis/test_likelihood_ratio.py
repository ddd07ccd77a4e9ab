import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emjax as em
from emjax.analysis import simulation
from emjax.engine.replicates import Refitter

ONE, TWO = (em.Mixture(em.Poisson(), k) for k in (1, 2))
BINOMIALS = [em.Mixture(em.LogisticRegression(), k) for k in (1, 2)]
X = np.random.default_rng(0).normal(0.3, 1, 30)
CENTRED = {"null": {"mean": 0.0}}


class Normal(em.Model):
    """A normal mean with unit variance. Against a mean of zero, the statistic is n x̄², or χ²₁."""

    independent_rows = True
    default_restarts = 1

    def __init__(self, limit=np.inf):
        self.limit = float(limit)

    def init(self, key, x):
        return {"mean": 0.0}

    def e_step(self, params, x):
        return (), self.q(params, (), x)

    def q(self, params, stats, x):
        return -0.5 * jnp.nansum((x - params["mean"]) ** 2)

    def m_step(self, params, stats, x, *, fixed=None):
        return fixed or {"mean": jnp.nanmean(x)}

    def flaws(self, params, x, fixed):
        return {em.typing.Flaw("the mean is too high", "Lower it"): params["mean"] > self.limit}

    def sample(self, params, key, n):
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return generator.normal(params["mean"], 1, n)


def of_means(x=X, limit=np.inf, n=400, **options):
    return em.likelihood_ratio_test(Normal(), Normal(limit), x, n=n, fixed=CENTRED, **options)


def test_a_regular_model_has_the_chi_squared_distribution(precision):
    test = of_means()
    np.testing.assert_allclose(test.statistic, 30 * X.mean() ** 2, rtol=1e-4)
    assert test.null_statistics.shape == (400,)
    assert stats.kstest(test.null_statistics, stats.chi2(1).cdf).pvalue > 0.01
    assert test.p_value == (1 + (test.null_statistics >= test.statistic).sum()) / 401
    assert f"{test.statistic:.2f}" in repr(test)
    assert "of 400" in test._repr_html_()


def test_a_replicate_depends_only_on_the_key_and_its_number(monkeypatch):
    expected = of_means().null_statistics
    monkeypatch.setattr("emjax.engine.replicates._BATCH_RESTARTS", 70)
    np.testing.assert_allclose(of_means(n=100).null_statistics, expected[:100], atol=1e-4)
    assert not np.allclose(of_means(n=100, key=1).null_statistics, expected[:100], atol=0.1)


@pytest.mark.slow
def test_the_size_is_right_for_the_number_of_components():
    # With 4 replicates, a p-value of 1/5 has probability 1/5 under the null.
    samples = np.random.default_rng(0).poisson(4, (100, 40))
    tests = [
        em.likelihood_ratio_test(ONE, TWO, x, n=4, key=i, restarts=2) for i, x in enumerate(samples)
    ]
    assert 0.1 <= np.mean([test.p_value == 0.2 for test in tests]) <= 0.3
    assert min(test.null_statistics.min() for test in tests) == 0
    apart = np.append(samples[0, :20], samples[1, :20] + 12)
    assert em.likelihood_ratio_test(ONE, TWO, apart, n=4, restarts=2).p_value == 0.2


@pytest.mark.slow
def test_a_table_of_frequencies_is_tested_as_its_rows_are():
    values, counts = np.array([0, 1, 2, 5, 8, 9, 30]), np.array([9, 8, 5, 4, 8, 6, 0])
    table, rows = (
        em.likelihood_ratio_test(ONE, TWO, data, n=4, restarts=2)
        for data in (em.Data(values, weights=counts), values.repeat(counts))
    )
    np.testing.assert_allclose(table.null_statistics, rows.null_statistics, atol=1e-3)

    # The maximum of two Poissons' likelihood, by plain EM.
    weights, rates = np.array([0.5, 0.5]), np.array([1.0, 8.0])
    for _ in range(200):
        joint = weights * stats.poisson.pmf(values[:, None], rates)
        shares = counts[:, None] * joint / joint.sum(axis=1, keepdims=True)
        weights, rates = shares.sum(0) / 40, values @ shares / shares.sum(0)
    gain = np.log(joint.sum(axis=1)) - stats.poisson.logpmf(values, values @ counts / 40)
    np.testing.assert_allclose(table.statistic, 2 * counts @ gain, atol=0.01)


def test_a_collapsed_alternative_gains_nothing_on_the_data_and_on_replicates_alike():
    with pytest.warns(em.ConvergenceWarning, match=r"counts as zero.* too high. Lower it"):
        test = of_means(abs(X), limit=0)
    assert (test.statistic, test.p_value, test.n_failed) == (0, 1, 0)
    assert 170 < (test.null_statistics == 0).sum() < 230  # Half of all means are over the limit.


def test_replicates_on_which_the_null_collapses_are_replaced():
    null, x = Normal(limit=0.01), X - X.mean()
    with pytest.warns(em.ConvergenceWarning, match="collapsed or failed on .* the other 100"):
        test = em.likelihood_ratio_test(null, Normal(), x, n=100)
    assert len(test.null_statistics) == 100
    assert 60 < test.n_failed < 130
    with pytest.raises(em.FitError, match=r"null has no valid fit.* too high. Lower it"):
        em.likelihood_ratio_test(null, Normal(), x + 1, n=100)


def test_unconverged_fits_are_reported():
    with pytest.warns(em.ConvergenceWarning, match="not converged on the data and on 400 of 400"):
        of_means(max_iter=1)


def test_ctrl_c_keeps_the_finished_batches(monkeypatch):
    fit, calls = Refitter.fit, []

    def interrupted(self, data_sets):
        calls.append(len(data_sets))
        if len(calls) == 6:  # Each model has been fitted to the data and to one batch.
            raise KeyboardInterrupt
        return fit(self, data_sets)

    monkeypatch.setattr("emjax.engine.replicates._BATCH_RESTARTS", 70)
    monkeypatch.setattr(Refitter, "fit", interrupted)
    with pytest.warns(em.ConvergenceWarning, match="Interrupted after 70 of 400"):
        test = of_means()
    assert (len(test.null_statistics), test.n_failed) == (70, 0)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((ONE, TWO, [1, 2, 3]), {"n": 0}, ValueError, "n must be"),
        ((ONE, TWO, [1, 2, 3]), {"search": em.Race()}, TypeError, "takes no search="),
        ((em.KMeans(1), em.KMeans(2), X), {}, ValueError, "KMeans must define sample"),
        ((*BINOMIALS, em.Data([[1, 2], [5, 0]], covariates=[0, 1])), {}, ValueError, "many trials"),
        ((em.PCFG(1), em.PCFG(2), ["a b", "b a a"]), {}, em.DataError, "simulated.*own lengths"),
        ((ONE, TWO, em.Stream(lambda: iter([X]))), {}, em.DataError, "no Stream"),
        ((ONE, TWO, em.Data([1, 2], labels=[0, -1])), {}, em.DataError, "labels cannot"),
        ((ONE, TWO, em.Data([1, 2], weights=[0.5, 2])), {}, em.DataError, "whole numbers"),
        ((ONE, TWO, em.Data([1, 2], weights=[1e9, 2])), {}, em.DataError, "the limit is"),
        ((ONE, TWO, [1, 2, 3]), {"fixed": {"rate": [1, 2]}}, ValueError, 'null: .*fixed={"null"'),
        ((ONE, TWO, [1, 2, 3]), {"init": {"rate": [1, 2, 3]}}, ValueError, 'native: .*init={"nu'),
        (
            (Normal(), Normal(), X),
            {"fixed": {"alternative": {"mean": 0.0}}, "n": 400},
            ValueError,
            "smaller model first",
        ),
    ],
)
def test_refusals(arguments, options, error, message):
    with pytest.raises(error, match=message):
        em.likelihood_ratio_test(*arguments, **options)


def simulate(model, params, data):
    """The prepared data with its weights turned into copies, and one replicate of it."""
    model = model.bind(data)
    prepared = model.prepare(data)
    counts = simulation.frequencies(model, data, prepared)
    data = simulation.repeated(model, data, prepared, counts)
    observed = model.prepare(data)
    drawn = simulation.Simulator(model, data, observed).draw(params, np.random.default_rng(0))
    return observed, simulation.with_missing_values(model.prepare(drawn), observed)


def test_rows_are_simulated_with_their_covariates_and_missing_cells():
    family = em.Product(line=(em.LinearRegression(), "y"), count=(em.Poisson(), "count"))
    frame = pd.DataFrame({"count": [1, np.nan, 3, 2], "unused": 0, "y": [0.5, 1, np.nan, 7]})
    data = em.Data(frame, covariates=pd.DataFrame({"x": [1, 2, 3, 4]}), weights=[2, 1, 1, 1])
    line = {"line.intercept": [0.0], "line.coef": [[10.0]], "line.scale": [1e-3]}
    params = {"weights": [1.0], "count.rate": [[1e5]]} | line
    _, found = simulate(em.Mixture(family, 1), params, data)
    expected = [[10, 1e5], [10, 1e5], [20, np.nan], [np.nan, 1e5], [40, 1e5]]
    np.testing.assert_allclose(found.values, expected, rtol=0.02)
    assert found.missing
    assert found.values[0, 1] != found.values[1, 1]


def test_a_weighted_sequence_is_simulated_once_for_each_copy():
    data = em.Data([np.array([1, np.nan]), np.array([5.0]), np.array([2.0, 3])], weights=[2, 0, 1])
    params = {"initial": [0.5, 0.5], "transition": np.eye(2), "rate": [1e5, 1e5]}
    observed, found = simulate(em.HMM(em.Poisson(), 2), params, data)
    np.testing.assert_array_equal(observed.steps.values[..., 0], [[1, np.nan], [1, np.nan], [2, 3]])
    np.testing.assert_allclose(found.steps.values, 1e5 + 0 * observed.steps.values, rtol=0.02)
    assert found.steps.values[0, 0] != found.steps.values[1, 0]


def test_groups_and_latent_covariates_are_kept():
    extras = {"groups": list("babaccb"), "latent_covariates": [1, -1, 1, -1, 1, 1, 1]}
    data = em.Data([0, 1, 2, 3, np.nan, 5, 6], weights=[2, 1, 1, 1, 1, 1, 0], **extras)
    params = {"weights_intercept": [0.0, 0], "weights_coef": [[0.0], [50]], "rate": [1e4, 1e5]}
    _, found = simulate(TWO, params, data)
    expected = [1e5, 1e5, 1e4, 1e5, 1e4, np.nan, 1e5]
    np.testing.assert_allclose(found.unpack().values[:, 0], expected, rtol=0.05)
