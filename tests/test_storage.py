import json
import os
import pathlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import emjax as em
from tests.user_models import Linkage

FAITHFUL = em.datasets.load("faithful")
VERSION_1 = pathlib.Path(__file__).parent / "release" / "version_1.emjax"


class Pair(NamedTuple):
    low: jax.Array
    high: jax.Array


class Through(em.Model):
    """Holds a function, and has parameters of its own type."""

    link: object
    gap: float

    def init(self, key, data):
        return Pair(jnp.zeros(()), jnp.ones(()))

    def e_step(self, params, data):
        return (), -((self.link(params.low) - data) ** 2).sum()

    def m_step(self, params, stats, data):
        return Pair(data.mean(), data.mean() + self.gap)


def round_trip(tmp_path, result, **options):
    em.save(tmp_path / "fit", result)
    return em.load(tmp_path / "fit", **options)


def test_a_result_comes_back_whole(tmp_path, precision):
    frame = pd.DataFrame(FAITHFUL, columns=["<b>", 7])
    result = em.fit(em.Mixture(em.Gaussian(), 2), frame)
    loaded = round_trip(tmp_path, result)
    assert loaded == result
    assert str(loaded) == str(result)
    assert isinstance(loaded.params["mean"], jax.Array)
    assert os.listdir(tmp_path) == ["fit"]


def test_version_1_opens():
    result = em.load(VERSION_1)
    np.testing.assert_allclose(result.log_likelihood, -1130.264, atol=1e-2)
    at_params = result.model.log_likelihood(result.params, FAITHFUL)
    np.testing.assert_allclose(at_params, result.log_likelihood, rtol=1e-6)
    assert (len(result.restarts), result.method, result.n_parameters) == (2, em.EM(), 11)
    assert em.fit(result.model, FAITHFUL, init=result.params, method=result.method).converged


def test_a_users_model_is_handed_to_load(tmp_path):
    result = em.fit(Through(lambda v: v, 2.0), [1.0, 2.0], method=em.EM(), restarts=1)
    with pytest.raises(ValueError, match=r"Through.*model=\.\.\."):
        round_trip(tmp_path, result)
    with pytest.raises(ValueError, match="Through"):
        round_trip(tmp_path, result, model=Linkage())
    loaded = round_trip(tmp_path, result, model=Through(abs, 5.0))
    assert loaded.model == Through(abs, 2.0)
    assert loaded.params == Pair(1.5, 3.5)


def test_functions_in_a_method_are_only_described(tmp_path):
    result = em.load(VERSION_1).replace(method=em.GEM(optax.adam(0.1)))
    loaded = round_trip(tmp_path, result)
    assert loaded.restarts == result.restarts
    assert "function" in repr(loaded.method)


def test_float64_is_kept_whole_in_a_float32_program(tmp_path):
    with jax.enable_x64(True):
        result = em.fit(em.Mixture(em.Gaussian(), 2), FAITHFUL)
        em.save(tmp_path / "fit", result)
    with pytest.warns(em.PrecisionWarning, match="jax_enable_x64"):
        loaded = em.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.params["cov"], np.asarray(result.params["cov"]))


def test_a_damaged_file_loads_whole_or_is_refused(tmp_path):
    contents, whole = VERSION_1.read_bytes(), em.load(VERSION_1)
    random, refused = np.random.default_rng(0), 0
    for trial in range(600):
        damaged, place = bytearray(contents), random.integers(len(contents))
        if trial % 3:
            damaged[place] ^= 1 << random.integers(8)
        else:
            del damaged[place : place + random.choice([1, len(contents)])]
        (tmp_path / "fit").write_bytes(damaged)
        try:
            assert em.load(tmp_path / "fit") == whole
        except ValueError as error:
            refused += str(tmp_path) in str(error)
        else:
            refused += 1
    assert refused == 600


def test_foreign_and_newer_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=FAITHFUL)
    with pytest.raises(ValueError, match="not an emjax file"):
        em.load(tmp_path / "other.npz")
    newer = VERSION_1.read_bytes().replace(b'"version":"1"', b'"version":"9"')
    (tmp_path / "newer").write_bytes(newer)
    with pytest.raises(ValueError, match=r"version 9.*Upgrade"):
        em.load(tmp_path / "newer")


def test_the_file_is_safetensors_with_json():
    from safetensors import safe_open

    with safe_open(VERSION_1, "numpy") as file:
        assert json.loads(file.metadata()["contents"])["dict"][0][0] == "result"


def test_a_path_that_cannot_be_a_file_is_named(tmp_path):
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        em.save(tmp_path, em.load(VERSION_1))
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        em.save(tmp_path / "absent" / "fit", em.load(VERSION_1))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "fit").write_text("old")

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        em.save(tmp_path / "fit", em.load(VERSION_1))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit": "old"}
