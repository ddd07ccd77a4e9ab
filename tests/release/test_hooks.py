"""A model and a family that override every hook as the release declared it are still obeyed."""

import functools
import inspect
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import emjax as em
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from tests.release import interface
from tests.release.calls import FOLDER, LENGTHS

RECORDED = json.loads((FOLDER / "interface.json").read_text())["names"]
# Methods of the base classes that are there to be called, not overridden.
NOT_HOOKS = {"replace", "collect", "start_alone", "by_row", "each", "pick", "with_covariates"}
FAR = Flaw("the mean is far away", "Centre the data", em.ConvergenceWarning, False)

CALLED = set()


def noting_calls(cls):
    """Make each method of the class add its name to `CALLED` when it runs or is traced."""

    def noting(method):
        @functools.wraps(method)
        def wrapper(*args, **kwargs):
            CALLED.add((cls, method.__name__))
            return method(*args, **kwargs)

        return wrapper

    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, noting(method))
    return cls


def hooks(base):
    methods = RECORDED[f"emjax.{base.__name__}"]["methods"]
    return {name: parameters for name, parameters in methods.items() if name not in NOT_HOOKS}


def never_called(cls):
    return {name for name in hooks(cls.__base__) if (cls, name) not in CALLED}


@noting_calls
class Mean(em.Model):
    """The mean of normal rows of unit variance, under a standard normal prior."""

    constraints = {"mean": em.constraints.real}
    additive = True
    independent_rows = True
    partial_m_step = ()
    waived_checks = {}
    default_restarts = 2
    sampled = False
    monotone = True
    strategies = ("zero",)

    n_seen: int = 0

    def init(self, key, data, strategy=None, given=None):
        return {"mean": 0.0 if strategy == "zero" else jax.random.normal(key)}

    def e_step(self, params, data):
        stats = data.weights.sum(), data.weights @ data.values
        return stats, data.weights @ norm.logpdf(data.values, params["mean"])

    def q(self, params, stats, data):
        count, total = stats
        return total * params["mean"] - count * params["mean"] ** 2 / 2

    def m_step(self, params, stats, data, *, fixed=None):
        count, total = stats
        return {"mean": total / (count + 1)}

    def log_prior(self, params):
        return norm.logpdf(params["mean"])

    def log_likelihood(self, params, data):
        return super().log_likelihood(params, data)

    def bind(self, data):
        return super().bind(data)

    def summarize(self, data):
        return np.array(len(data))

    def adapt(self, summary):
        return self.replace(n_seen=int(summary))

    def prepare(self, data):
        if isinstance(data, em.Data):
            return data
        return em.Data(np.asarray(data, np.float32), weights=np.ones(len(data), np.float32))

    def check_strategy(self, strategy, data):
        assert strategy == "zero"

    def check_values(self, argument, values):
        if values.get("mean", 0) > 100:
            raise ValueError(f"{argument} is too large")

    def divisible(self, shape):
        raise NotImplementedError(f"asked about {shape}")

    def widen(self, data, like):
        return data

    def n_rows(self, data):
        return len(data.values)

    def take(self, data, index):
        return em.Data(data.values[index], weights=data.weights[index])

    def reweight(self, data, factors):
        return data.replace(weights=data.weights * factors)

    def n_observations(self, data):
        return data.weights.sum()

    def n_parameters(self, params, fixed=None):
        return 7

    def flaws(self, params, data, fixed):
        return {FAR: params["mean"] > 100}

    def canonical(self, params, data):
        return params

    def sampled_e_step(self, params, data, key, effort):
        return *self.e_step(params, data), jnp.zeros(())

    def shortcut(self):
        return None

    def rounding(self, params, data):
        return jnp.zeros(())


class SampledMean(Mean):
    sampled = True


@noting_calls
class UnitNormal(em.Family):
    """A normal of unit variance, for a column that is given in tenths."""

    constraints = {"centre": em.constraints.real}
    shared = ()
    additive = True
    monotone = True
    location = "centre"
    exchangeable = True
    partial_m_step = ()

    n_seen: int = 0

    def init(self, key, data):
        return {"centre": jax.random.choice(key, data.values[:, 0])}

    def log_prob(self, params, x):
        return norm.logpdf(x[0], params["centre"])

    def log_prior(self, params):
        return jnp.zeros(())

    def draw(self, params, key):
        return params["centre"] + jax.random.normal(key, (1,))

    def encode(self, table):
        assert isinstance(table, Table)
        return table.numeric() / 10

    def decode(self, values):
        return values * 10

    def survey(self, table, rows):
        assert isinstance(rows, Rows)
        return np.array(table.shape[0])

    def tailor(self, survey, n_components):
        return self.replace(n_seen=int(survey))

    def embed(self, rows):
        return rows.values

    def start(self, key, rows, responsibilities):
        return super().start(key, rows, responsibilities)

    def kernel(self, params):
        def log_densities(rows):
            known = ~jnp.isnan(rows.values[:, 0])
            filled = rows.replace(values=jnp.nan_to_num(rows.values))
            return jnp.where(known, self.by_row(params, filled), 0)

        def sums(rows, responsibilities):
            x = rows.values[:, 0]
            return jnp.where(jnp.isnan(x), 0, responsibilities).sum(1), (
                responsibilities @ jnp.nan_to_num(x)
            )

        return Kernel(log_densities, sums)

    def expected_log_prob(self, params, stats, rows):
        counts, totals = stats
        return (totals * params["centre"] - counts * params["centre"] ** 2 / 2).sum()

    def total_log_prior(self, params):
        return super().total_log_prior(params)

    def maximize(self, params, stats, rows, fixed):
        counts, totals = stats
        return {"centre": totals / counts}

    def fill(self, params, rows, posterior):
        return (params["centre"] @ posterior)[:, None]

    def n_free(self, params, fixed):
        return 7

    def collapses(self, params, counts, fixed):
        return {}

    def runaways(self, params, rows, fixed):
        return {FAR: (params["centre"] > 100).any()}

    def shortcut(self):
        return None

    def row_rounding(self, params):
        return jnp.zeros(())


@pytest.mark.parametrize("cls", [Mean, UnitNormal])
def test_every_released_hook_is_overridden_with_its_signature(cls):
    for name, recorded in hooks(cls.__base__).items():
        assert not list(interface.parameter_breaks(interface.parameters(vars(cls)[name]), recorded))


def test_fits_call_every_hook_of_a_model(tmp_path):
    mode = LENGTHS.sum() / 61
    result = em.fit(Mean(), LENGTHS, init="zero")
    np.testing.assert_allclose(result.params["mean"], mode, rtol=1e-5)
    assert (result.model.n_seen, result.n_parameters, result.n_observations) == (60, 7, 60)
    assert FAR in result.restarts.causes
    at_params = result.model.log_likelihood(result.params, LENGTHS)
    np.testing.assert_allclose(at_params, norm.logpdf(LENGTHS, mode).sum(), rtol=1e-5)

    # The other hooks serve only some kinds of data or method.
    stream = em.Stream(lambda: iter([LENGTHS[:25], LENGTHS[25:]]))
    streamed = em.fit(Mean(), stream, method=em.EM())
    np.testing.assert_allclose(streamed.params["mean"], mode, rtol=1e-5)
    jax.eval_shape(lambda: em.solve(result.model, LENGTHS, method=em.IncrementalEM(2)).params)
    jax.eval_shape(lambda: em.solve(SampledMean(), LENGTHS, method=em.EM()).params)
    with pytest.raises(ValueError, match="init is too large"):
        em.fit(Mean(), LENGTHS, init={"mean": 101.0})
    large = np.memmap(tmp_path / "large", np.float32, "w+", shape=(2**26,))  # Takes no disk space.
    with pytest.raises(NotImplementedError, match="asked about"):
        em.fit(Mean(), large)
    assert never_called(Mean) == set()


def test_a_mixture_calls_every_hook_of_a_family():
    tenths = np.array([-510.0, -490.0, -500.0, 290.0, 310.0, 300.0, np.nan])
    result = em.fit(em.Mixture(UnitNormal(), 2), tenths, restarts=2, method=em.EM())
    model, params = result.model, result.params
    np.testing.assert_allclose(params["centre"], [-50, 30], rtol=1e-5)
    assert (model.family.n_seen, result.n_parameters) == (7, 8)
    assert FAR in result.restarts.causes
    np.testing.assert_allclose(np.ravel(model.impute(params, tenths))[-1], -100, rtol=1e-2)
    assert np.abs(model.sample(params, 0, 7)).min() > 200
    assert np.isfinite(em.q_function(model, params, params, tenths))
    assert never_called(UnitNormal) == set()
