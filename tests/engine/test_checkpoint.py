import os
import pathlib
import signal
import subprocess
import sys

import chex
import numpy as np
import pytest

import emjax as em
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
