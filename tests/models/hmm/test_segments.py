"""Inference on segments, and an accelerator's other algorithms, against the sequential ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.core.runtime import device
from emjax.models.hmm.chains import LogChain, ScaledChain
from emjax.models.hmm.forward_backward import backward_pass, best_path, forward_pass
from emjax.models.hmm.paths import draw_path
from emjax.models.hmm.segments import Grid
from tests.enumeration import enumerate_paths
from tests.models.hmm.test_forward_backward import MODEL, PARAMS, close, e_step

CHAIN = PARAMS["initial"], PARAMS["transition"]
UNCUT, CUT = Grid(2, 37), Grid(2, 37, (3, 2))
# Sequences begin at a cut, just after one, and inside a segment. One has a single step.
STARTS = np.zeros((2, 37), bool)
STARTS[:, 0] = STARTS[0, [7, 8, 24]] = STARTS[1, 30] = True


@functools.partial(jax.jit, static_argnums=1)
def run_on_grid(chain, grid, logs, starts):
    weights = grid.fold(jnp.ones(starts.shape), 0)
    logs = jnp.moveaxis(grid.fold(logs), -1, 0)
    forward = forward_pass(chain, grid, logs, grid.fold(starts, True), weights)
    posterior = backward_pass(forward)
    found = {
        "log_likelihoods": grid.unfold(forward.log_likelihoods),
        "filter": forward.filtered(),
        "posterior": grid.unfold(posterior.responsibilities.swapaxes(0, 1)),
        "initial": posterior.initial,
        "transitions": posterior.transitions,
        "valid": posterior.valid,
    }
    if chain.temperature is not None:
        found["path"] = grid.unfold(best_path(forward))
    return found


def on_a_gpu(function, *arguments, **options):
    with device.assuming("gpu"):
        return function(*arguments, **options)


def random_logs(k=3):
    return np.random.default_rng(1).normal(0, 3, (2, 37, k))


@pytest.mark.parametrize("kind", [LogChain, ScaledChain])
def test_segments_equal_the_sequential_scan(kind, precision):
    logs = random_logs()
    if kind is LogChain:
        logs[0, 12] = -np.inf  # An impossible sequence must leave its neighbours alone.
    expected = run_on_grid(LogChain(*CHAIN), UNCUT, logs, STARTS)
    found = run_on_grid(kind(*CHAIN), CUT, logs, STARTS)
    jax.tree.map(close, found, expected)
    assert found["initial"][2] == found["transitions"][0, 2] == 0


def test_tempered_segments_equal_the_sequential_scan(precision):
    def both(chain, logs):
        found = on_a_gpu(run_on_grid, chain, CUT, logs, STARTS)
        jax.tree.map(close, found, run_on_grid(chain, UNCUT, logs, STARTS))
        return found

    logs = random_logs()
    logs[0, 12] = -np.inf
    both(LogChain(*CHAIN, 2.5), logs)
    path = both(LogChain(*CHAIN, 0.0), logs)["path"]
    np.testing.assert_array_equal(np.flatnonzero(path == -1), np.arange(8, 24))

    # All paths that never stay in a state are equally good, so the pieces of two would not fit.
    restless = LogChain(np.full(3, 1 / 3), (1 - np.eye(3)) / 2, 0.0)
    found = both(restless, np.zeros_like(logs))
    np.testing.assert_array_equal(found["path"][1, :30], [1, 0] * 15)
    close(found["posterior"], np.eye(3)[found["path"]])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2, 37)], ids=["shared", "by step"])
def test_many_states_in_matrix_products(shape):
    rng, k = np.random.default_rng(2), 13
    chain = rng.dirichlet(np.ones(k)), rng.dirichlet(np.ones(k), (*shape, k))
    expected = run_on_grid(LogChain(*chain), UNCUT, random_logs(k), STARTS)
    jax.tree.map(close, run_on_grid(ScaledChain(*chain), CUT, random_logs(k), STARTS), expected)


@pytest.mark.parametrize(
    ("kind", "temperature", "groups"),
    [
        (ScaledChain, None, (2, 2)),
        (LogChain, 0.0, (2, 2)),
        pytest.param(LogChain, None, (2, 2), marks=pytest.mark.slow),
        pytest.param(ScaledChain, None, (), marks=pytest.mark.slow),
        pytest.param(LogChain, 0.0, (), marks=pytest.mark.slow),
    ],
)
def test_a_matrix_for_each_step_equals_enumeration(kind, temperature, groups, x64):
    matrices = np.random.default_rng(3).dirichlet(np.ones(3), (2, 7, 3))
    matrices[0, 2] = PARAMS["transition"]  # With an exact zero.
    logs, starts = random_logs()[:, :7], np.zeros((2, 7), bool)
    starts[:, 0] = starts[1, 3] = True
    chain = kind(PARAMS["initial"], matrices, temperature)
    with device.assuming("gpu" if groups else "cpu"):
        found = run_on_grid(chain, Grid(2, 7, groups), logs, starts)
    for sequence in np.s_[0, :], np.s_[1, :3], np.s_[1, 3:]:
        params = PARAMS | {"transition": matrices[sequence]}
        exact = enumerate_paths(params, logs[sequence], 1 if temperature is None else 1e-7)
        close(found["log_likelihoods"][sequence].sum(), exact.log_likelihood)
        close(found["posterior"][sequence], exact.posterior)
        close(found["transitions"][sequence], exact.transitions_by_step)
        if temperature == 0:
            np.testing.assert_array_equal(found["path"][sequence], exact.best_path)


def test_underflow_across_a_cut_is_detected():
    # State 0 is ruled out in one segment, and turns out to be the only explanation in a later one.
    chain = np.eye(3)[0], np.triu(np.ones((3, 3))) / [[3], [2], [1]]
    logs = np.zeros((2, 37, 3))
    logs[1, 5, 0] = -200
    assert run_on_grid(ScaledChain(*chain), CUT, logs, STARTS)["valid"]
    logs[1, 25, 1:] = -400
    assert not run_on_grid(ScaledChain(*chain), CUT, logs, STARTS)["valid"]
    close(run_on_grid(LogChain(*chain), CUT, logs, STARTS)["posterior"][1, :26, 0], 1)


def test_transitions_of_a_long_uncut_slot_keep_their_digits():
    # With no evidence and a stationary start, every step has the same expected transitions.
    t, initial, transition = 100_000, np.array([2, 1]) / 3, np.array([[0.9, 0.1], [0.2, 0.8]])
    starts = np.arange(t)[None] == 0
    found = run_on_grid(ScaledChain(initial, transition), Grid(1, t), np.zeros((1, t, 2)), starts)
    close(found["transitions"], (t - 1) * initial[:, None] * transition)


def test_many_short_sequences_equal_enumeration(precision):
    # From 16 slots on, a CPU takes the backward step as a matrix product.
    logs = random_logs().reshape(-1, 3)[:64].reshape(16, 4, 3)
    found = run_on_grid(ScaledChain(*CHAIN), Grid(16, 4), logs, np.tile(np.arange(4) == 0, (16, 1)))
    exact = [enumerate_paths(PARAMS, one) for one in logs]
    close(found["posterior"], [one.posterior for one in exact])
    close(found["transitions"], sum(one.transitions for one in exact))


@pytest.mark.parametrize("b", [1, 5, 64])
@pytest.mark.parametrize("k", [2, 33, 64])
def test_an_accelerator_takes_few_steps_in_turn(b, k, as_on_a_gpu):
    for t in [1, 50, 255, 10_000, 1_000_000]:
        grid = Grid.choose(b, t, k, tempered=True)
        assert grid.shape[0] + sum(grid.groups) < 160
        assert grid.with_padding().t <= 1.05 * t


def test_drawn_paths_do_not_depend_on_the_device(precision):
    def draw(transition):
        return jax.jit(draw_path)(jax.random.key(0), np.eye(3)[0], transition, STARTS.ravel())

    np.testing.assert_array_equal(on_a_gpu(draw, CHAIN[1]), draw(CHAIN[1]))
    # Each step's matrix moves the state up by a number of its own.
    shifts = np.random.default_rng(4).integers(3, size=STARTS.size)
    matrices = np.stack([np.roll(np.eye(3), shift, axis=1) for shift in shifts])
    for path in draw(matrices), on_a_gpu(draw, matrices):
        expected = np.where(STARTS.ravel(), 0, (np.roll(path, 1) + shifts) % 3)
        np.testing.assert_array_equal(path, expected)


def long_sequences():
    """Ragged and weighted, with missing steps, and long enough for an accelerator to cut."""
    x = np.random.default_rng(5).normal(0.5, 1.5, 330)
    x[40:75] = np.nan
    return em.Data(x, lengths=[200, 1, 129], weights=[1, 2, 0.5])


@pytest.mark.slow
def test_viterbi_and_gradients_do_not_depend_on_the_device(x64):
    data = long_sequences()
    np.testing.assert_array_equal(
        on_a_gpu(MODEL.predict, PARAMS, data), MODEL.predict(PARAMS, data)
    )
    packed = MODEL.prepare(data)
    gradient = jax.jit(jax.grad(lambda params: MODEL.e_step(params, packed)[1]))
    jax.tree.map(close, on_a_gpu(gradient, PARAMS), gradient(PARAMS))


@pytest.mark.slow
def test_a_mixture_of_hmms_does_not_depend_on_the_device(precision):
    model = em.Mixture(MODEL, 2).shortcut()
    params = {name: np.stack([value, value]) for name, value in PARAMS.items()}
    params["mean"][1] += 0.1
    arguments = model, params | {"weights": np.array([0.3, 0.7])}, model.prepare(long_sequences())
    jax.tree.map(close, on_a_gpu(e_step, *arguments), e_step(*arguments))
