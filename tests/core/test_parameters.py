"""Parameters may be any pytree of arrays."""

import collections

import equinox as eqx
import flax.linen as nn
import jax
import numpy as np
import pytest
from flax import nnx
from flax.core import freeze

import emjax as em
from emjax.core import parameters

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(50, 2))
Y = X @ [1.0, -2.0] + 0.5 + RANDOM.normal(size=50)
DESIGN = np.c_[X, np.ones(50)]
ONE, TWO = np.ones(1), np.ones(2)

STRUCTURES = {
    "bare": lambda: TWO,
    "list": lambda: [TWO, ONE],
    "layers": lambda: {"layers": [{"w": TWO, "b": ONE}, {"w": TWO}]},
    "gaps": lambda: [(), (TWO, None), [[ONE]]],
    "named tuple": lambda: collections.namedtuple("Pair", "a b")(TWO, [ONE, ONE]),
    "flax": lambda: nn.Dense(1).init(KEY, X),
    "frozen": lambda: {"net": freeze(nn.Dense(1).init(KEY, X))},
    "nnx": lambda: nnx.state(nnx.Linear(2, 1, rngs=nnx.Rngs(0))),
    "equinox": lambda: eqx.filter(eqx.nn.MLP(2, 1, 2, 1, key=KEY), eqx.is_array),
}


@pytest.mark.parametrize("structure", STRUCTURES)
def test_parameters_are_read_back_in_their_own_structure_or_by_name(structure):
    like = jax.eval_shape(STRUCTURES[structure])
    params = jax.tree.map(lambda leaf: np.float32(RANDOM.normal(size=leaf.shape)), like)
    expected = parameters.named(params)
    for given in (params, jax.tree.map(np.ndarray.tolist, params), expected):
        np.testing.assert_equal(parameters.read_values("init", given, like, {}), expected)


def test_some_layers_may_be_left_out_and_a_wrong_one_is_named():
    like = STRUCTURES["layers"]()
    for given in ({"layers": [None, {"w": [1, 2]}]}, {"layers.1": {"w": [1, 2]}}):
        found = parameters.read_values("fixed", given, like, {})
        np.testing.assert_equal(found, {"layers.1.w": [1, 2]})
    with pytest.raises(ValueError, match=r"no parameter 'layers\.1\.b'; its names are layers\.0"):
        parameters.read_values("fixed", {"layers": [{}, {"b": 1}]}, like, {})
    with pytest.raises(ValueError, match="takes a dict of parameters"):
        parameters.read_values("fixed", 3.0, like, {})


class EquinoxRegression(em.Model):
    """A network of one layer, in a list, with noise of variance 1."""

    def init(self, key, data):
        return {"layers": [eqx.nn.Linear(2, 1, key=key)]}

    def predict(self, params, x):
        return jax.vmap(params["layers"][0])(x)

    def e_step(self, params, data):
        return (), self.q(params, (), data)

    def q(self, params, stats, data):
        return -((data["y"] - self.predict(params, data["x"])[:, 0]) ** 2).sum() / 2


class FlaxRegression(EquinoxRegression):
    def init(self, key, data):
        return nn.Dense(1).init(key, data["x"])

    def predict(self, params, x):
        return nn.Dense(1).apply(params, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "slopes", "bias"),
    [
        (EquinoxRegression(), "layers.0.weight", "layers.0.bias"),
        (FlaxRegression(), "params.kernel", "params.bias"),
    ],
)
def test_a_fitted_network_is_accepted_back_everywhere(model, slopes, bias):
    def vector(params):
        assert jax.tree.structure(params) == jax.tree.structure(result.params)
        values = parameters.named(params)
        return np.append(values[slopes], values[bias])

    data, options = {"x": X, "y": Y}, {"restarts": 1, "method": em.EM()}
    result = em.fit(model, data, **options)
    best = np.linalg.lstsq(DESIGN, Y)[0]
    for params in (
        result.params,
        em.step(model, result.params, data),
        em.fit(model, data, init=result.params, **options).params,
    ):
        np.testing.assert_allclose(vector(params), best, rtol=1e-3)
    assert model.log_likelihood(result.params, data) == pytest.approx(result.log_likelihood)
    errors = em.standard_errors(model, result.params, data)
    expected = np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
    np.testing.assert_allclose(vector(errors), expected, rtol=1e-4)
    assert not vector(em.standard_errors(model, result.params, data, fixed=result.params)).any()
    assert em.check(model, data).ok
