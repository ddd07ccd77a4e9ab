"""A family's parameters may be any pytree: dicts, lists, and flax and equinox networks."""

from typing import NamedTuple

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from flax.core import freeze
from jax.scipy.stats import norm
from scipy import special, stats

import emjax as em
from emjax.core import family_parameters, parameters
from emjax.core.model import as_floats

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(60, 1))
UPPER = np.arange(60) % 3 == 0
Y = np.where(UPPER, 8 + 2 * X[:, 0], -8 - X[:, 0]) + 0.5 * RANDOM.normal(size=60)
DATA = em.Data(Y, covariates=X)


class Expert(em.Family):
    """A regression line with noise of variance 1. Each subclass holds it in another structure."""

    def log_prob(self, params, x, covariates):
        return norm.logpdf(x, self.mean(params, covariates)).sum()

    def draw(self, params, key, covariates):
        return self.mean(params, covariates) + jax.random.normal(key, (1,))


class Layers(Expert):
    """Its list has the name of the mixture's own weights."""

    def init(self, key, data):
        return {"weights": [jax.random.normal(key, (1, 1)), jnp.zeros(1)]}

    def mean(self, params, x):
        return x @ params["weights"][0] + params["weights"][1]


class Line(NamedTuple):
    slope: jax.Array
    intercept: jax.Array


class Named(Expert):
    def init(self, key, data):
        return Line(jax.random.normal(key), 0)

    def mean(self, params, x):
        return params.slope * x + params.intercept


class Linen(Expert):
    net: nn.Module = nn.Dense(1)

    def init(self, key, data):
        return freeze(self.net.init(key, data.covariates))

    def mean(self, params, x):
        return self.net.apply(params, x)


class NNX(Expert):
    graph = nnx.graphdef(nnx.eval_shape(lambda: nnx.Linear(1, 1, rngs=nnx.Rngs(0))))

    def init(self, key, data):
        return {"net": nnx.state(nnx.Linear(1, 1, rngs=nnx.Rngs(key)))}

    def mean(self, params, x):
        return nnx.merge(self.graph, params["net"])(x)


class Equinox(Expert):
    """The whole of its parameters is a module, which also holds two functions."""

    def init(self, key, data):
        return eqx.nn.MLP(1, 1, 1, 0, jnp.tanh, key=key)

    def mean(self, params, x):
        return params(x)


class Noisy(Expert):
    """A slope that the components share, within a network, beside a constrained parameter."""

    constraints = {"noise": em.constraints.positive}
    shared = ("net.weight",)
    location = "net.bias"

    def init(self, key, data):
        return {"net": eqx.nn.Linear(1, 1, key=key), "noise": {"scale": 1.0}}

    def log_prob(self, params, x, covariates):
        return norm.logpdf(x, params["net"](covariates), params["noise"]["scale"]).sum()


# Each family, with the names of its slope and its intercept in a mixture.
EXPERTS = {
    "list": (Layers(), "component.weights.0", "component.weights.1"),
    "named tuple": (Named(), "slope", "intercept"),
    "linen": (Linen(), "params.kernel", "params.bias"),
    "nnx": (NNX(), "net.kernel.value", "net.bias.value"),
    "equinox": (Equinox(), "layers.0.weight", "layers.0.bias"),
}
NESTED = {
    "HMM of mixtures": lambda family: em.HMM(em.Mixture(family, 3), 2),
    "mixture of HMMs": lambda family: em.Mixture(em.HMM(family, 3), 2),
    "product": lambda family: em.Mixture(em.Product(y=(em.Mixture(family, 3), 0)), 2),
}


def least_squares(rows):
    """The slope and the intercept of some rows, and their standard errors."""
    design = np.c_[X, np.ones(60)][rows]
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    return np.linalg.lstsq(design, Y[rows])[0], errors


def lines(params, *names):
    return np.stack([np.ravel(parameters.named(params)[name]) for name in names], axis=1)


@pytest.mark.parametrize("name", EXPERTS)
def test_parameters_survive_two_levels_of_models(name):
    params = jax.eval_shape(lambda: as_floats(EXPERTS[name][0].init(KEY, DATA)))
    inner = family_parameters.to_dict(params)
    outer = family_parameters.to_dict(inner)
    assert parameters.named(outer) == parameters.named(params)
    restored = family_parameters.from_dict(family_parameters.from_dict(outer))
    assert jax.tree.flatten(restored) == jax.tree.flatten(params)


@pytest.mark.parametrize("name", EXPERTS)
def test_the_likelihood_is_that_of_the_named_arrays(name):
    family, slope, intercept = EXPERTS[name]
    params = {"weights": [0.7, 0.3], slope: [-1.0, 2.0], intercept: [-8.0, 8.0]}
    logs = np.log([0.7, 0.3]) + stats.norm.logpdf(Y[:, None], X * [-1, 2] + [-8, 8])
    found = em.Mixture(family, 2).log_likelihood(params, DATA)
    assert found == pytest.approx(special.logsumexp(logs, axis=1).sum(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED)
def test_nested_models_keep_a_module_whole(name):
    model = NESTED[name](Equinox())
    data = DATA.replace(lengths=[30, 30]) if "HMM" in name else DATA

    def use():
        params = em.solve(model, data, restarts=1, method=em.EM()).params
        return params, model.sample(params, 0, 60, covariates=X)

    params, values = jax.eval_shape(use)
    prefix = "y." if name == "product" else ""
    assert params[f"{prefix}layers.0.weight"].shape == (2, 3, 1, 1)
    assert values.shape == (60, 1)


@pytest.mark.slow
def test_a_mixture_of_networks_is_fitted_examined_and_saved(tmp_path):
    family, *names = EXPERTS["equinox"]
    model = em.Mixture(family.replace(location="layers.0.bias"), 2)
    options = {"restarts": 2, "checkpoint": tmp_path / "checkpoint"}
    result = em.fit(model, DATA, **options)
    expected, errors = zip(least_squares(~UPPER), least_squares(UPPER), strict=True)
    np.testing.assert_allclose(lines(result.params, *names), expected, atol=5e-3)
    assert result.n_parameters == 5
    assert "layers.0.bias" in str(result)
    assert em.fit(model, DATA, **options) == result
    np.testing.assert_array_equal(model.predict(result.params, DATA), UPPER)
    found = em.standard_errors(model, result.params, DATA)
    np.testing.assert_allclose(lines(found, *names), errors, rtol=1e-3)
    em.save(tmp_path / "fit", result)
    assert em.load(tmp_path / "fit", model=model) == result


def test_dotted_names_share_constrain_fix_and_order():
    model = em.Mixture(Noisy(), 2)
    start = {
        "weights": [0.5, 0.5],
        "net.weight": 0.0,
        "net.bias": [8.0, -8.0],
        "noise": {"scale": [1.0, 1.0]},
    }
    params = em.step(model, start, DATA, fixed={"noise.scale": [1.0, 1.0]})
    slope, upper, lower = np.linalg.lstsq(np.c_[X, UPPER, ~UPPER], Y)[0]
    np.testing.assert_allclose(params["net"].weight, [[slope]], atol=5e-3)
    np.testing.assert_allclose(params["net"].bias, [[upper], [lower]], atol=5e-3)
    np.testing.assert_array_equal(params["noise"]["scale"], [1, 1])
    np.testing.assert_array_equal(model.in_order(params)["net"].bias, params["net"].bias[::-1])
    with pytest.raises(ValueError, match=r"noise\.scale.* must be positive"):
        em.step(model, start, DATA, fixed={"noise": {"scale": [-1.0, 1.0]}})


def test_a_list_of_layers_is_sampled_without_data_to_tell_its_shapes():
    class Shifted(em.Family):
        def init(self, key, data):
            return {"shifts": [data.values[0], data.values[1]]}

        def log_prob(self, params, x):
            return norm.logpdf(x, sum(params["shifts"])).sum()

        def draw(self, params, key):
            return sum(params["shifts"])

    shifts = [np.array([[1.0, 2], [3, 4]]), np.array([[10.0, 20], [30, 40]])]
    drawn = em.Mixture(Shifted(), 2).sample({"weights": [0, 1], "shifts": shifts}, 0, 1)
    np.testing.assert_array_equal(drawn, [[33, 44]])


class Sized(eqx.Module):
    width: int


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (eqx.nn.Dropout(), r"False as the parameter 'net\.inference'.*static=True"),
        (Sized(3), r"3 as the parameter 'net\.width'.*static=True"),
        ({"rng": KEY}, r"a random key as the parameter 'net\.rng'.*nnx\.Param"),
    ],
)
def test_what_cannot_be_a_parameter_is_named(part, message):
    class Holder(Equinox):
        def init(self, key, data):
            return {"net": part}

    with pytest.raises(TypeError, match=message):
        em.fit(em.Mixture(Holder(), 2), DATA)


def test_modules_that_the_user_stacked_are_accepted_with_their_functions():
    class InDict(Equinox):
        def init(self, key, data):
            return {"net": super().init(key, data)}

        def mean(self, params, x):
            return params["net"](x)

    nets = eqx.filter_vmap(lambda key: Equinox().init(key, DATA))(jax.random.split(KEY))
    slopes, intercepts = np.ravel(nets.layers[0].weight), np.ravel(nets.layers[0].bias)
    expected = stats.norm.logpdf(Y, slopes[1] * X[:, 0] + intercepts[1]).sum()
    found = em.Mixture(InDict(), 2).log_likelihood({"weights": [0, 1], "net": nets}, DATA)
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_shared_name_that_is_no_parameter_is_reported():
    model = em.Mixture(Noisy().replace(shared=("net.wieght",)), 2)
    with pytest.warns(UserWarning, match=r"'net\.wieght'.*net\.weight"):
        jax.eval_shape(model.init, KEY, model.prepare(DATA))
