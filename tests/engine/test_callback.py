import chex
import numpy as np
import pytest

import emjax as em
from tests.reference import REFERENCE
from tests.user_models import LINKAGE_COUNTS, Linkage

FAITHFUL, MODEL = em.datasets.load("faithful"), em.Mixture(em.Gaussian(), 3)
TEXTBOOK = {"init": {"theta": 0.5}, "method": em.EM()}
SEARCHES = pytest.mark.parametrize("search", [None, em.Race(), em.SplitMerge(2)], ids=repr)


def test_a_callback_sees_each_iterate(x64):
    seen, iterates = [], REFERENCE["linkage"]["iterates"][1:]
    em.fit(
        Linkage(), LINKAGE_COUNTS, tol=0, max_iter=len(iterates), callback=seen.append, **TEXTBOOK
    )
    np.testing.assert_allclose([r.params["theta"] for r in seen], iterates, atol=1e-10)
    assert [len(r.history) - 1 for r in seen] == list(range(1, len(iterates) + 1))
    assert (seen[0].status, seen[-1].status) == (em.Status.INTERRUPTED, em.Status.MAX_ITER)


def test_an_error_in_a_callback_propagates(x64):
    with pytest.raises(ZeroDivisionError):
        em.fit(Linkage(), LINKAGE_COUNTS, callback=lambda result: 1 / 0, **TEXTBOOK)


@SEARCHES
def test_a_passive_callback_changes_nothing(search):
    seen, call = [], {"model": MODEL, "data": FAITHFUL, "restarts": 32, "search": search}
    found = em.fit(**call, callback=lambda result: seen.append(float(result.objective)))
    chex.assert_trees_all_equal(found, em.fit(**call))
    # A move that is on trial must not hide the better fit that it began from.
    assert (np.diff(seen[len(seen) // 2 :]) > -0.01).all()


@SEARCHES
def test_a_true_value_ends_the_fit_and_a_checkpoint_goes_on(search, tmp_path):
    seen, call = [], {"model": MODEL, "data": FAITHFUL, "restarts": 32, "search": search}
    path = tmp_path / "fit"
    found = em.fit(**call, checkpoint=path, callback=lambda r: seen.append(r) or len(seen) == 3)
    assert (len(seen), found.status, found.converged) == (3, em.Status.INTERRUPTED, False)
    assert found == seen[-1]
    at_params = found.model.log_likelihood(found.params, FAITHFUL)
    np.testing.assert_allclose(found.log_likelihood, at_params, rtol=1e-5)
    chex.assert_trees_all_equal(em.fit(**call, checkpoint=path), em.fit(**call))


@pytest.mark.slow
def test_ctrl_c_during_a_failing_move_returns_the_fit_before_it():
    call = {"model": MODEL, "data": FAITHFUL, "restarts": 32, "search": em.SplitMerge(2)}
    seen = []
    expected = em.fit(**call, callback=lambda result: seen.append(None))

    def interrupt_at_the_last_iteration(result):
        seen.pop()
        if not seen:
            raise KeyboardInterrupt

    found = em.fit(**call, callback=interrupt_at_the_last_iteration)
    np.testing.assert_allclose(found.restarts.objective, expected.restarts.objective, atol=0.02)


@pytest.mark.slow
def test_a_method_without_a_likelihood_shows_the_true_one():
    seen = []
    em.fit(MODEL, FAITHFUL, restarts=1, method=em.HardEM(), callback=lambda r: seen.append(r) or 1)
    (result,) = seen
    at_params = result.model.log_likelihood(result.params, FAITHFUL)
    np.testing.assert_allclose(result.log_likelihood, at_params, rtol=1e-5)
    assert result.objective < result.log_likelihood


def test_a_stream_shows_the_same_iterates(x64):
    model, options = em.Mixture(em.Gaussian(), 2), {"restarts": 4, "method": em.EM(), "tol": 0}
    seen = []
    stream = em.Stream(lambda: iter(np.split(FAITHFUL, [100])))
    result = em.fit(model, stream, max_iter=5, callback=seen.append, **options)
    found = np.stack([r.restarts.objective for r in seen], axis=1)
    np.testing.assert_array_equal(found, result.restarts.history[:, 1:])
