"""Programs are kept in memory and on disk, and a kept one is never the wrong one."""

import errno
import json
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.core.runtime import disk_cache
from tests.user_models import Linkage

A_PROCESS = """
import json, jax, emjax as em
from tests.compilations import compilations

traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: traced.extend([details.get("fun_name")] * ("trace" in event))
)
x = em.datasets.load("faithful")
with compilations() as compiled:
    result = em.fit({model}, x, restarts=2, max_iter=20, tol=0)
    result.model.predict(result.params, x)
print(json.dumps([compiled, sorted(set(traced) - {{"_token"}}), result.restarts.history.tolist()]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EMJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def remembered(value, key="key"):
    """Store ``value``, and return what can then be loaded."""
    disk_cache.store(key, lambda: (value,))
    return loaded(key)


def loaded(key="key"):
    return disk_cache.load(key, lambda value: value)


@pytest.mark.slow
@pytest.mark.every_jax
@pytest.mark.parametrize("model", ["em.Mixture(em.Gaussian(), 2)", "em.FactorAnalysis(1)"])
def test_a_second_process_neither_traces_nor_compiles(folder, model):
    def run():
        command = [sys.executable, "-c", A_PROCESS.format(model=model)]
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        root = pathlib.Path(__file__).parents[2]
        return json.loads(subprocess.check_output(command, cwd=root, env=environment))

    (compiled, traced, first), (compiled_again, traced_again, second) = run(), run()
    assert compiled
    assert {"advance", "draw"} <= set(traced)
    assert compiled_again == []
    assert set(traced_again) <= {"cholesky"}  # That one makes LAPACK's routines known.
    assert second == first


def test_clearing_jaxs_caches_shows_a_changed_global():
    settings = {"centre": 1.0}

    class Centre(em.Model):
        def init(self, key, data):
            return {"mean": 0.0}

        def e_step(self, params, data):
            return (), -((params["mean"] - settings["centre"]) ** 2)

        def m_step(self, params, stats, data):
            return {"mean": jnp.asarray(settings["centre"])}

    def fitted():
        return em.fit(Centre(), [0.0], init={"mean": 0.0}).params["mean"]

    assert fitted() == 1
    settings["centre"] = 2.0
    with jax.default_matmul_precision("float32"):
        assert fitted() == 2  # Another setting needs another trace.
    settings["centre"] = 3.0
    jax.clear_caches()
    assert fitted() == 3


def test_the_key_covers_what_changes_a_program(folder):
    def key(model, x=None):
        return disk_cache.key_of(model, np.zeros(3) if x is None else x)

    plain = key(em.Mixture(em.Gaussian(), 2))
    others = [
        key(em.Mixture(em.Gaussian(), 3)),
        key(em.Mixture(em.Gaussian("diag"), 2)),
        key(em.Mixture(em.Gaussian(ridge=0.1), 2)),
        key(em.Mixture(em.Gaussian(), 2), np.zeros(4)),
        key(em.Mixture(em.Gaussian(), 2), np.zeros(3, int)),
        key(em.Mixture(em.Gaussian(), 2).replace(n_components=np.int64(4))),
        key(em.Mixture(em.Gaussian(), 2).replace(n_components=np.int64(5))),
    ]
    with jax.enable_x64(True):
        others.append(key(em.Mixture(em.Gaussian(), 2)))
    assert len({plain, None, *others}) == len(others) + 2
    assert key(em.Mixture(em.Gaussian(), 2), np.ones(3)) == plain
    assert key(em.Gaussian(ridge=0.1)) == key(em.Gaussian(ridge=0.2))


def test_users_code_stays_out(folder):
    class Mine(em.Gaussian):
        pass

    for model in (Linkage(), em.Mixture(Mine(), 2), em.Tomography(lambda image: image, shape=(2,))):
        assert disk_cache.key_of(model) is None


def test_off_means_off(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert disk_cache.key_of(1) is None
    assert remembered(1) is None
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-1], lambda b: b[:40] + b"x" + b[41:], lambda b: b"", lambda b: b"text"]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    assert remembered(1) == 1
    [path] = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert loaded() is None
    assert remembered(2) == 2


def test_an_entry_under_another_name_is_not_taken(folder):
    remembered(1)
    [path] = folder.iterdir()
    path.rename(path.with_stem("other"))
    assert loaded("other") is None


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix permissions")
def test_nothing_is_loaded_from_where_others_can_write(folder, monkeypatch):
    assert remembered(1) == 1
    assert folder.stat().st_mode & 0o777 == 0o700
    for path in (folder, *folder.iterdir()):
        mode = path.stat().st_mode
        path.chmod(mode | 0o020)
        assert loaded() is None
        path.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert loaded() is None


def test_a_folder_that_cannot_be_written_is_no_error(folder, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert remembered(1) is None
    assert list(folder.iterdir()) == []
    folder.rmdir()
    folder.write_text("a file in the folder's place")
    assert remembered(1) is None


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 2500)
    for age, key in enumerate(["used", "unused"]):
        remembered(bytes(1000), key)
        os.utime(next(folder.glob(f"{key}.*")), (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    loaded("used")
    remembered(bytes(1000), "new")
    assert sorted(path.stem for path in folder.iterdir()) == ["new", "notes", "used"]
