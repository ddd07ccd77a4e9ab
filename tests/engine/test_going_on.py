"""A fit goes on while its best optimum is in doubt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em

FAITHFUL = em.datasets.load("faithful")
TWO = em.Mixture(em.Gaussian(), 2)
NOTHING = np.zeros(1)


class Steps(em.Model):
    """A start at random below ``count`` stays on its whole number, which is its likelihood."""

    count: float
    default_restarts = 4

    def init(self, key, data):
        return {"level": jnp.floor(self.count * jax.random.uniform(key))}

    def e_step(self, params, data):
        return (), params["level"]

    def m_step(self, params, stats, data):
        return params


def test_a_confirmed_optimum_ends_the_fit():
    result = em.fit(Steps(1.0), NOTHING)
    assert len(result.restarts) == 4
    assert "not confirmed" not in str(result)


def test_starts_double_until_two_agree_or_the_budget_is_spent():
    counts = set()
    for key in range(12):
        levels = np.asarray(em.fit(Steps(8.0), NOTHING, key=key, restarts=16).restarts.objective)
        confirmed = [n for n in (4, 8, 16) if (levels[:n] == levels[:n].max()).sum() > 1]
        result, expected = em.fit(Steps(8.0), NOTHING, key=key), min(confirmed, default=16)
        np.testing.assert_array_equal(result.restarts.objective, levels[:expected])
        assert ("not confirmed" in str(result)) == (not confirmed)
        counts.add(expected)
    assert counts == {4, 8, 16}


def test_a_number_of_restarts_that_was_asked_for_is_kept():
    result = em.fit(Steps(1e4), NOTHING, restarts=4)
    assert len(result.restarts) == 4
    assert "not confirmed" in result._repr_html_()


def test_a_checkpoint_holds_the_added_restarts(tmp_path):
    first, again = (em.fit(Steps(1e4), NOTHING, checkpoint=tmp_path / "fit") for _ in range(2))
    assert len(first.restarts) == 16
    assert again.restarts == first.restarts


def test_a_start_on_a_saddle_is_left():
    same = {"weights": [0.5, 0.5], "mean": [[3, 70]] * 2, "cov": [np.diag([1.0, 100])] * 2}
    result = em.fit(TWO, FAITHFUL, init=same)
    np.testing.assert_allclose(result.log_likelihood, -1130.264, atol=0.01)
    assert list(result.restarts.n_reseeds) == [1]


@pytest.mark.slow
def test_states_that_coincide_are_left_and_zeros_stay():
    same = {"initial": [1, 0], "transition": [[0.5, 0.5]] * 2, "rate": [3.0, 3.0]}
    x = np.random.default_rng(0).poisson(np.repeat([9.0, 1, 9, 1], 25))
    result = em.fit(em.HMM(em.Poisson(), 2), x, init=same | {"initial": [0.5, 0.5]})
    np.testing.assert_allclose(
        np.sort(result.params["rate"].ravel()),
        [x[25:50].mean() / 2 + x[75:].mean() / 2, x[:25].mean() / 2 + x[50:75].mean() / 2],
        atol=0.1,
    )
    assert em.fit(em.HMM(em.Poisson(), 2), x, init=same).params["initial"][1] == 0


def test_components_that_coincide_at_the_maximum_are_reported():
    """Counts that vary less than a Poisson's are best fitted by a single one."""
    x = np.random.default_rng(0).binomial(10, 0.7, 100)
    with pytest.warns(em.ConvergenceWarning, match="two components coincide"):
        result = em.fit(em.Mixture(em.Poisson(), 2), x, restarts=2)
    assert result.converged
    np.testing.assert_allclose(result.params["rate"], x.mean(), rtol=0.01)
