import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.engine.executors import pieces, reader
from emjax.engine.executors.placement import place
from emjax.methods.default import default_method
from tests.compilations import compilations
from tests.user_models import LINKAGE_COUNTS, Linkage, TwoPoissons

FAITHFUL = em.datasets.load("faithful")
MODEL = em.Mixture(em.Gaussian(), 2)

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(reader, "BATCH_BYTES", 64 * 24)


def stream(array, *cuts):
    return em.Stream(lambda: iter(np.split(array, cuts)))


def assert_same(found, expected, rtol=1e-8):
    np.testing.assert_allclose(found.restarts.objective, expected.restarts.objective, rtol=rtol)
    for name, value in expected.params.items():
        np.testing.assert_allclose(found.params[name], value, rtol=rtol**0.5)
    np.testing.assert_allclose(found.bic, expected.bic, rtol=rtol)


def test_a_stream_equals_the_whole_array_and_uneven_batches_compile_nothing():
    expected = em.fit(MODEL, FAITHFUL, restarts=4)
    assert_same(em.fit(MODEL, stream(FAITHFUL, 100, 101, 101, 230), restarts=4), expected)
    with compilations() as compiled:
        assert_same(em.fit(MODEL, stream(FAITHFUL, 7, 50, 251), restarts=4), expected)
    assert compiled == []


def test_all_restarts_share_one_pass_an_iteration():
    passes = []

    def batches():
        passes.append(1)
        return iter(np.split(FAITHFUL, [100]))

    em.fit(MODEL, em.Stream(batches), restarts=4, method=em.EM(), tol=0, max_iter=5)
    assert len(passes) == 2 + 6  # To bind, to take stock, and at the start and each iterate.


def test_a_memmap_streams_by_itself(tmp_path, monkeypatch):
    expected = em.fit(MODEL, FAITHFUL, restarts=4)
    np.save(tmp_path / "x.npy", FAITHFUL)
    lengths, prepare = [], em.Mixture.prepare

    def spy(self, data):
        if isinstance(data, np.ndarray):
            lengths.append(len(data))
        return prepare(self, data)

    monkeypatch.setattr(em.Mixture, "prepare", spy)
    assert_same(em.fit(MODEL, np.load(tmp_path / "x.npy", mmap_mode="r"), restarts=4), expected)
    assert max(lengths) == 64


def test_a_long_stream_starts_from_a_sample_and_ends_exactly(monkeypatch):
    expected = em.fit(MODEL, FAITHFUL, restarts=4)
    monkeypatch.setattr(pieces, "_SAMPLE_ROWS", 50)
    ordered = FAITHFUL[np.argsort(FAITHFUL[:, 0])]
    assert_same(em.fit(MODEL, stream(ordered, 100), restarts=4), expected, rtol=1e-6)


def test_online_em_nears_the_optimum_in_a_few_passes():
    data, options = stream(FAITHFUL, 100), {"restarts": 4, "tol": 0, "max_iter": 3}
    result = em.fit(MODEL, data, method=em.OnlineEM(16), **options)
    assert -1130.264 - 0.5 < result.log_likelihood <= -1130.263


def test_a_model_without_weights_streams():
    deaths, options = em.datasets.load("deaths"), {"restarts": 2, "method": em.EM(), "tol": 0}
    expected = em.fit(TwoPoissons(), deaths, max_iter=10, **options)
    assert_same(em.fit(TwoPoissons(), stream(deaths, 3), max_iter=10, **options), expected)


@pytest.mark.slow
def test_a_gradient_m_step_sums_q_over_batches():
    class Normal(em.Family):
        constraints = {"scale": em.constraints.positive}

        def init(self, key, data):
            return {"loc": jnp.float64(3), "scale": jnp.float64(1)}

        def log_prob(self, params, x):
            return jax.scipy.stats.norm.logpdf(x[0], params["loc"], params["scale"])

    init = {"weights": [0.5, 0.5], "loc": [2, 4], "scale": [1, 1]}
    data = stream(FAITHFUL[:, 0], 100)
    result = em.fit(em.Mixture(Normal(), 2), data, init=init, method=em.EM())
    np.testing.assert_allclose(result.log_likelihood, -276.36004, atol=1e-3)  # scikit-learn's


def test_a_large_stream_without_additive_statistics_gets_a_method_that_it_can_run(monkeypatch):
    monkeypatch.setattr("emjax.methods.default._LARGE", 0)
    monkeypatch.setattr("emjax.methods.default._LARGE_PER_PARAMETER", 0)
    model, data = em.Mixture(em.StudentT(), 2), stream(FAITHFUL, 100)
    assert default_method(place(model, FAITHFUL, None, None, 1).problem) == em.QuasiNewton()
    assert default_method(place(model, data, None, None, 1).problem) == em.SQUAREM()
    for method in (em.QuasiNewton(), em.GEM(), em.Gradient(), em.AlphaEM(0.5)):
        with compilations() as compiled, pytest.raises(ValueError, match="stream"):
            em.fit(model, data, method=method)
        assert compiled == []


def test_categories_and_gaps_of_later_batches_count():
    letters = np.array(list("aabab" * 20 + "ccbcc" * 10), object)
    letters[140] = None
    model = em.Mixture(em.Categorical(), 1)
    result = em.fit(model, stream(letters, 100), restarts=1)
    np.testing.assert_allclose(result.params["probs"][0, 0], np.array([60, 50, 39]) / 149)


@pytest.mark.slow
def test_sequences_of_different_lengths_stream():
    waiting = em.datasets.load("geyser")[:, 0]
    sequences = np.split(waiting, [20, 50, 140, 200])
    model, options = em.HMM(em.Gaussian(), 2), {"method": em.EM(), "tol": 0, "max_iter": 5}
    options["init"] = {
        "initial": [0.5, 0.5],
        "transition": np.full((2, 2), 0.5),
        "mean": [55, 80],
        "cov": [50, 50],
    }
    data = em.Stream(lambda: iter([sequences[:2], sequences[2:]]))
    assert_same(em.fit(model, data, **options), em.fit(model, sequences, **options))


def test_refusals():
    used_up = iter([FAITHFUL])
    with pytest.raises(em.DataError, match="fresh iterator"):
        em.fit(MODEL, em.Stream(lambda: used_up))
    with pytest.raises(TypeError, match="function that returns"):
        em.Stream([FAITHFUL])
    with pytest.raises(em.DataError, match=r"batch 1.*inf"):
        em.fit(MODEL, em.Stream(lambda: [FAITHFUL, [[1, np.inf]]]))
    with pytest.raises(em.DataError, match="same columns"):
        em.fit(MODEL, em.Stream(lambda: [FAITHFUL, FAITHFUL[:, 0]]))
    with pytest.raises(ValueError, match="independent rows"):
        em.fit(Linkage(), em.Stream(lambda: [LINKAGE_COUNTS]))
    with pytest.raises(ValueError, match="rows themselves"):
        em.fit(MODEL, stream(FAITHFUL), method=em.IncrementalEM(2))
    with pytest.raises(em.DataError, match=r"Only em\.fit"):
        em.solve(MODEL, stream(FAITHFUL))


def test_a_stream_may_refill_one_buffer():
    def batches():
        buffer = np.empty((34, 2))
        for rows in np.split(FAITHFUL, 8):
            buffer[:] = rows
            yield buffer

    assert_same(em.fit(MODEL, em.Stream(batches), restarts=4), em.fit(MODEL, FAITHFUL, restarts=4))
