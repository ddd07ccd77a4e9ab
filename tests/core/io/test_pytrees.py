"""Saving results whose parameters hold the nodes of other libraries."""

import collections
import dataclasses
import os

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from flax.core import freeze

import emjax as em
from emjax.core import family_parameters, parameters
from emjax.core.io import pytrees
from emjax.core.model import as_floats
from tests.test_storage import VERSION_1, round_trip

ONE = np.ones(1, np.float32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Scaled:
    value: jax.Array
    unit: str = dataclasses.field(metadata={"static": True})


def mlp(*activation):
    return eqx.nn.MLP(2, 1, 2, 1, *activation, use_final_bias=False, key=jax.random.key(0))


STRUCTURES = {
    "containers": lambda: {"a": [ONE, (ONE, None)], "b": collections.OrderedDict(z=ONE, y=ONE)},
    "named tuple": lambda: collections.namedtuple("Ends", "low high")(ONE, [ONE]),
    "data class": lambda: Scaled(ONE, "metres"),
    "linen": lambda: freeze(nn.Dense(1).init(jax.random.key(0), ONE)),
    "nnx state": lambda: nnx.state(nnx.Sequential(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))),
    "equinox": lambda: {"default": mlp(), "gelu": mlp(jax.nn.gelu), "tanh": mlp(jnp.tanh)},
    "taken apart": lambda: family_parameters.to_dict(as_floats(mlp())),
}


def result_with(make):
    """A result whose parameters are random arrays in the structure that ``make`` returns."""
    random = np.random.default_rng(0)
    like = jax.eval_shape(lambda: as_floats(make()))
    stacked = jax.tree.map(lambda leaf: np.float32(random.normal(size=(2, *leaf.shape))), like)
    result = em.load(VERSION_1)
    best = jax.tree.map(lambda leaf: leaf[0], stacked)
    return result.replace(params=best, restarts=result.restarts.replace(params=stacked))


@pytest.mark.parametrize("name", STRUCTURES)
def test_parameters_come_back_in_their_own_structure(name, tmp_path):
    result = result_with(STRUCTURES[name])
    assert round_trip(tmp_path, result) == result


def test_a_users_function_leaves_dicts_with_the_same_names(tmp_path):
    result = result_with(lambda: {"net": mlp(lambda x: x**3)})
    with pytest.warns(UserWarning, match="nested dicts.*lambda"):
        loaded = round_trip(tmp_path, result)
    assert isinstance(loaded.params["net"], dict)
    np.testing.assert_equal(*(jax.device_get(parameters.named(r.params)) for r in (loaded, result)))


def test_a_file_can_name_neither_any_function_nor_any_class():
    stored = pytrees.store(jax.tree_util.Partial(jnp.tanh))
    for changed in (
        stored | {"static": {"pytree function": "os.getcwd"}},
        stored | {"pytree node": ["os", os.DirEntry.__name__]},
        stored | {"pytree node": ["not_imported", "Partial"]},
    ):
        with pytest.raises(pytrees.UnavailableError):
            pytrees.restore(changed)


def test_a_flax_module_in_a_model_still_works_after_loading(tmp_path):
    class Holder(em.Model):
        net: nn.Module

    model = Holder(nn.Sequential((nn.Dense(2), nn.tanh, nn.Dense(1))))
    loaded = round_trip(tmp_path, em.load(VERSION_1).replace(model=model), model=model)
    variables = jax.eval_shape(loaded.model.net.init, jax.random.key(0), ONE)
    assert variables["params"]["layers_2"]["kernel"].shape == (2, 1)
