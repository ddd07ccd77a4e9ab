"""Blocks of restarts stay on the device, and shrink there as restarts end."""

import contextlib

import chex
import jax
import numpy as np
import pytest

import emjax as em
from emjax.core.runtime import device
from emjax.engine import batches, checkpoint, memory, scheduler
from emjax.engine.executors.local import Executor
from emjax.engine.packing import Ladder
from tests.user_models import TwoPoissons

DEATHS = em.datasets.load("deaths")


class Halving(em.Model):
    """Halves x until it is under 1, which takes a few of the starts far longer than the others."""

    def init(self, key, data):
        return {"x": 2 ** (2 + 100 * jax.random.uniform(key) ** 12)}

    def e_step(self, params, data):
        return (), -jax.numpy.log(params["x"])

    def m_step(self, params, stats, data):
        return {"x": jax.numpy.maximum(params["x"] / 2**0.25, 1)}


@pytest.fixture
def calls(monkeypatch):
    """For each call of the loop: its slots, its steps, and whether its block came from the host."""
    calls, call = [], Executor._call

    def spy(self, compiled, arguments):
        before, (after, objectives) = arguments[-2], (result := call(self, compiled, arguments))
        steps = np.max(np.asarray(after.n_evaluations) - np.asarray(before.n_evaluations))
        calls.append((len(objectives), steps, isinstance(before.status, np.ndarray)))
        return result

    monkeypatch.setattr(Executor, "_call", spy)
    return calls


def test_blocks_are_kept_until_repacking_saves_slots():
    ladder, idle = Ladder((2, 8, 32, 128)), np.ones(200, bool)

    def pack(running, last):
        idle[:], idle[running] = True, False
        return ladder.pack(running, last, idle)

    first = pack(np.arange(168), [])
    assert list(map(len, first)) == [128, 32, 8]
    assert list(map(len, pack(np.arange(6, 168), first))) == [128, 32, 2]
    assert list(map(len, pack(np.arange(1, 168), first))) == [128, 32, 8]
    assert list(map(len, pack(np.arange(0, 168, 20), first))) == [8, 1]
    # A restart that has not ended, but must not be stepped, cannot stay.
    assert 0 not in np.concatenate(ladder.pack(np.arange(1, 168), first, np.zeros(200, bool)))


def test_only_a_summary_leaves_the_device_between_rounds(calls, monkeypatch):
    fetched, to_host = [], batches.to_host

    def spy(tree):
        if hasattr(tree, "latest") and isinstance(tree.status, jax.Array):
            fetched.append(tree)
        return to_host(tree)

    expected = em.fit(TwoPoissons(), DEATHS, method=em.EM(), tol=0, max_iter=20)
    monkeypatch.setattr(batches, "to_host", spy)
    monkeypatch.setattr(scheduler, "_ROUND_BYTES", 1)  # Each step is a round, as on large data.
    calls.clear()
    found = em.fit(TwoPoissons(), DEATHS, method=em.EM(), tol=0, max_iter=20)
    chex.assert_trees_all_equal(found, expected)
    assert (len(calls), sum(from_host for *_, from_host in calls), len(fetched)) == (2 * 21, 2, 2)


def test_blocks_wait_on_the_host_if_the_device_has_no_room(calls, monkeypatch):
    options = {"method": em.EM(), "restarts": 256, "tol": 0, "max_iter": 2}
    monkeypatch.setattr(scheduler, "_ROUND_BYTES", 1)
    monkeypatch.setattr(Executor, "preferred_slots", lambda self: 1)
    expected = em.fit(Halving(), [0.0], **options)
    monkeypatch.setattr(memory, "block_budget", lambda: 8000)
    calls.clear()
    chex.assert_trees_all_equal(em.fit(Halving(), [0.0], **options), expected)
    assert all(from_host for *_, from_host in calls)


def test_a_gpus_block_shrinks_as_restarts_end(calls, precision):
    expected = em.fit(Halving(), [0.0], restarts=32, method=em.EM()).restarts
    calls.clear()
    with device.assuming("gpu"):
        found = em.fit(Halving(), [0.0], restarts=32, method=em.EM()).restarts
    np.testing.assert_allclose(found.history, expected.history, rtol=1e-6)
    assert {slots for slots, *_ in calls} == {32, 8, 2}
    computed, useful = sum(slots * steps for slots, steps, _ in calls), found.n_evaluations.sum()
    assert computed < 2 * useful < 32 * found.n_evaluations.max() / 2


def test_a_gpu_resumes_with_the_blocks_that_it_had(calls, as_on_a_gpu, tmp_path, monkeypatch):
    def write_and_die(self, state):
        self.write(state)
        raise SystemExit

    def fit(**options):
        return em.fit(Halving(), [0.0], restarts=32, method=em.EM(), **options)

    expected, computed = fit(), sum(slots * steps for slots, steps, _ in calls)
    monkeypatch.setattr(checkpoint.Checkpoint, "__call__", write_and_die)
    calls.clear()
    for _ in range(50):
        with contextlib.suppress(SystemExit):
            found = fit(checkpoint=tmp_path / "fit")
            break
    chex.assert_trees_all_equal(found, expected)
    assert sum(slots * steps for slots, steps, _ in calls) == computed
