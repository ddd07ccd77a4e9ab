"""The default method of models whose M-step is gradient ascent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import poisson

import emjax as em
from emjax.core.problem import make_problem
from emjax.methods.default import default_method
from emjax.methods.hybrid_em import HybridEM
from tests.reference import REFERENCE
from tests.user_models import TwoPoissons

DEATHS = em.datasets.load("deaths")
COUNTS = em.datasets.load("discoveries")


class OnlyQ(TwoPoissons):
    m_step = em.Model.m_step


class Counts(em.Family):
    constraints = {"rate": em.constraints.positive}

    def init(self, key, data):
        return {"rate": jax.random.uniform(key, (1,), minval=1, maxval=5)}

    def log_prob(self, params, x):
        return poisson.logpmf(x, params["rate"]).sum()


def test_is_the_default_only_where_no_closed_form_is_lost():
    class Closed(Counts):
        def maximize(self, params, stats, rows, fixed):
            return {"rate": stats @ rows.values / stats.sum(axis=1, keepdims=True)}

    def is_chosen(model, data=COUNTS):
        return default_method(make_problem(model, data)[1]) == HybridEM()

    assert is_chosen(OnlyQ(), DEATHS)
    assert is_chosen(em.Mixture(Counts(), 2, em.priors.Dirichlet(2.0)))
    assert is_chosen(em.HMM(em.Mixture(Counts(), 2), 2))
    assert not is_chosen(em.Mixture(Counts(), 2, em.priors.Dirichlet(0.5)))
    assert not is_chosen(em.Mixture(Closed(), 2))


@pytest.mark.slow
def test_no_restart_stops_early_where_em_is_very_slow(precision):
    for stop in ("likelihood", "q") if precision == "float64" else ("likelihood",):
        restarts = em.fit(OnlyQ(), DEATHS, restarts=8, stop=stop).restarts
        assert (restarts.status == em.Status.CONVERGED).all()
        optimum = REFERENCE["deaths"]["log_likelihood"]
        np.testing.assert_allclose(restarts.log_likelihood, optimum, rtol=0, atol=0.01)
        assert np.median(restarts.n_evaluations) < 120
        assert np.diff(restarts.history).min() > -0.01


@pytest.mark.slow
def test_an_hmm_with_a_prior_and_fixed_values_ends_where_the_closed_form_does():
    options = {
        "init": {"transition": [[0.8, 0.2], [0.3, 0.7]], "rate": [[2.0], [5.0]]},
        "fixed": {"initial": [1.0, 0.0]},
        "restarts": 1,
    }
    found, expected = (
        em.fit(em.HMM(family, 2, em.priors.Dirichlet(2.0)), COUNTS, **options)
        for family in (Counts(), em.Poisson())
    )
    assert found.method == HybridEM()
    assert found.log_likelihood == pytest.approx(float(expected.log_likelihood), abs=0.01)
    np.testing.assert_array_equal(found.params["initial"], [1, 0])


def test_a_wrong_q_is_not_taken_for_convergence():
    class Mistaken(OnlyQ):
        def q(self, params, stats, data):
            return super().q(params, stats, data) + 100 * jnp.log(params["rate"]).sum()

    with pytest.warns(em.ConvergenceWarning, match="fell"):
        result = em.fit(Mistaken(), DEATHS, init={"weight": 0.3, "rate": [1.0, 2.5]})
    assert result.status == em.Status.DECREASED
