import os
import pathlib
import signal
import subprocess
import sys

import chex
import numpy as np
import pytest

import emjax as em
from emjax.core.io import archive
from emjax.engine import checkpoint
from tests.user_models import TwoPoissons

FAITHFUL, DEATHS = em.datasets.load("faithful"), em.datasets.load("deaths")
MODEL = em.Mixture(em.Gaussian(), 3)

KILLED_WHILE_WRITING = """
import os, signal, sys
import emjax as em
from emjax.engine import checkpoint
from tests.user_models import TwoPoissons

checkpoint._LEAST_SECONDS, checkpoint._TIME_SHARE = 0, 1e9
writes, fsync = [], os.fsync

def dying(descriptor):
    writes.append(fsync(descriptor))
    if len(writes) == 4:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = dying
em.fit(TwoPoissons(), em.datasets.load("deaths"), method=em.EM(), checkpoint=sys.argv[1])
"""


class Killed(BaseException):
    pass


def test_a_process_killed_while_writing_resumes(tmp_path):
    path, root = tmp_path / "fit", pathlib.Path(__file__).parents[2]
    died = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], cwd=root)
    assert died.returncode == -signal.SIGKILL
    resumed = em.fit(TwoPoissons(), DEATHS, method=em.EM(), checkpoint=path)
    chex.assert_trees_all_equal(resumed, em.fit(TwoPoissons(), DEATHS, method=em.EM()))
    assert os.listdir(tmp_path) == ["fit"]


@pytest.mark.parametrize("search", [None, em.Race(), em.SplitMerge(2)], ids=repr)
def test_a_fit_killed_after_every_round_ends_as_an_unbroken_one(tmp_path, monkeypatch, search):
    x = np.concatenate([FAITHFUL[2:], [[1, 90]] * 2])  # Some restarts collapse onto these rows.
    expected = em.fit(MODEL, x, restarts=32, search=search)
    assert expected.restarts.n_reseeds.any() or em.Status.PRUNED in expected.restarts.status

    def write_and_die(self, state):
        self.write(state)
        raise Killed

    monkeypatch.setattr(checkpoint.Checkpoint, "__call__", write_and_die)
    deaths = 0
    while deaths < 200:
        try:
            found = em.fit(MODEL, x, restarts=32, search=search, checkpoint=tmp_path / "fit")
            break
        except Killed:
            deaths += 1
    assert deaths > 1
    chex.assert_trees_all_equal(found, expected)


@pytest.mark.filterwarnings("ignore:.*max_iter=9")
@pytest.mark.parametrize("search", [None, em.Race(), em.SplitMerge(2)], ids=repr)
def test_a_larger_max_iter_ends_as_an_unbroken_fit(tmp_path, search):
    call = {"model": MODEL, "data": FAITHFUL, "restarts": 32, "search": search}
    for _ in range(2):  # Repeating the short call must not lose what the long one needs.
        short = em.fit(**call, max_iter=9, checkpoint=tmp_path / "fit")
    assert em.Status.MAX_ITER in short.restarts.status
    chex.assert_trees_all_equal(em.fit(**call, checkpoint=tmp_path / "fit"), em.fit(**call))
    with pytest.raises(ValueError, match=r"larger max_iter.*max_iter=10000 or more"):
        em.fit(**call, max_iter=9, checkpoint=tmp_path / "fit")


@pytest.mark.parametrize("first_release", [False, True])
def test_a_larger_max_iter_repeats_no_iteration_of_plain_em(tmp_path, first_release):
    call = {"model": MODEL, "data": FAITHFUL, "method": em.EM(), "tol": 0, "restarts": 32}
    path, seen = tmp_path / "fit", []
    em.fit(**call, max_iter=3, checkpoint=path)
    if first_release:
        saved = archive.read(str(path), "checkpoint")
        saved["call"]["restarts"] = "32"
        later = ("max_iter", "layout", "at_limit", "packing")
        archive.write(str(path), "checkpoint", {k: v for k, v in saved.items() if k not in later})
    found = em.fit(**call, max_iter=6, checkpoint=path, callback=lambda r: seen.append(r.n_iter))
    assert seen == [4, 5, 6]
    expected = em.fit(**call, max_iter=6)
    np.testing.assert_array_equal(found.restarts.history, expected.restarts.history)


def test_another_call_is_refused_and_the_file_is_kept(tmp_path):
    call = {"model": MODEL, "data": FAITHFUL, "checkpoint": tmp_path / "fit"}
    em.fit(**call)
    contents = (tmp_path / "fit").read_bytes()
    changes = {
        "data": FAITHFUL + np.eye(272, 2),
        "model": em.Mixture(em.Gaussian(), 2),
        "key": 1,
        "tol": 1e-3,
        "method": em.EM(),
        "search": em.Race(),
        "init": "kmeans",
    }
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"another {name}"):
            em.fit(**call | {name: value})
    assert (tmp_path / "fit").read_bytes() == contents
    with pytest.raises(ValueError, match="holds a checkpoint, not a result"):
        em.load(tmp_path / "fit")


def test_a_file_of_another_kind_is_never_overwritten(tmp_path):
    (tmp_path / "notes").write_text("my notes")
    with pytest.raises(ValueError, match="not an emjax file"):
        em.fit(MODEL, FAITHFUL, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes"
    with pytest.raises(FileNotFoundError, match="folder"):
        em.fit(MODEL, FAITHFUL, checkpoint=tmp_path / "absent" / "fit")


@pytest.mark.parametrize("search", [None, em.SplitMerge(2)], ids=repr)
def test_a_state_of_another_release_resumes_from_its_parameters(tmp_path, monkeypatch, search):
    call = {"model": MODEL, "data": FAITHFUL, "restarts": 32, "search": search}
    reached = []

    def write_and_die_later(self, state):
        self.write(state)
        reached.append(state.objective)
        if len(reached) == 2:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):  # noqa: PT012
        patch.setattr(checkpoint.Checkpoint, "__call__", write_and_die_later)
        patch.setattr(checkpoint, "_STATE_VERSION", -1)
        em.fit(**call, checkpoint=tmp_path / "fit")
    result = em.fit(**call, checkpoint=tmp_path / "fit")
    assert result.converged
    assert (result.restarts.objective > np.max(reached, axis=0) - 1e-3).all()
