"""Results that the release saved open whole, and can be used."""

import jax
import numpy as np
import pytest

import emjax as em
from tests.compilations import compilations
from tests.release import calls
from tests.release.contents import answers, differences

QUICK = {"gaussian_full", "product_closed_forms", "censored"}
MOSTLY_SLOW = [
    pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in calls.RESULTS
]
# One result for each method. A file holds only a description of user_model's optimiser.
BY_METHOD = {
    type(call["method"]): name for name, call in calls.RESULTS.items() if name != "user_model"
} | {em.EM: "latent_monte_carlo"}


@pytest.fixture(autouse=True)
def _in_the_precision_of_the_fit(name):
    with jax.enable_x64(calls.in_float64(name)):
        yield


def load(name, path):
    return em.load(path, model=calls.RESULTS[name]["model"] if name in calls.NEED_MODEL else None)


def departures(name, result, recorded):
    found = differences(result, recorded["contents"])
    described = "result.method.optimizer" if name == "user_model" else ()
    return [text for text in found if not text.startswith(described)]


@pytest.mark.parametrize("name", calls.RESULTS)
def test_a_result_opens_whole_and_saves_again(name, unpack, tmp_path):
    path, recorded = unpack("results.zip", name)
    with compilations() as compiled:
        result = load(name, path)
        assert departures(name, result, recorded) == []
        for key, expected in recorded["summary"].items():
            np.testing.assert_allclose(getattr(result, key), expected, rtol=1e-6)
        for text in (str(result), result._repr_html_(), repr(result.model)):
            assert type(result.model).__name__ in text

        em.save(tmp_path / "again", result)
        again = load(name, tmp_path / "again")
        assert departures(name, again, recorded) == []
        assert again == result
    assert compiled == []


@pytest.mark.parametrize("name", MOSTLY_SLOW)
def test_a_loaded_model_answers_as_the_release_did(name, unpack):
    path, recorded = unpack("results.zip", name)
    found = answers(load(name, path), calls.RESULTS[name]["data"])
    tolerance = 1e-10 if calls.in_float64(name) else 1e-4
    for key, expected in recorded["answers"].items():
        assert found[key] == [
            item if isinstance(item, str) else pytest.approx(item, rel=tolerance, abs=tolerance)
            for item in expected
        ], key


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_METHOD.values())
def test_a_loaded_method_runs(name, unpack):
    result, data = load(name, unpack("results.zip", name)[0]), calls.RESULTS[name]["data"]
    options = {"init": result.params, "fixed": result.fixed, "method": result.method}
    # Tracing runs all of the method's Python, at a fraction of the cost of compiling it.
    shapes = jax.eval_shape(lambda: em.solve(result.model, data, max_iter=2, **options).params)
    assert jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, result.params)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian_full", "censored"])
def test_a_fit_goes_on_from_a_loaded_result(name, unpack):
    result, data = load(name, unpack("results.zip", name)[0]), calls.RESULTS[name]["data"]
    further = em.fit(result.model, data, init=result.params, method=result.method)
    np.testing.assert_allclose(further.history[0], result.objective, rtol=1e-5)
    assert further.converged
    assert further.objective > result.objective - 1e-3
