"""The smoothers that are parallel in time or collapse the columns, against the sequential one."""

import functools

import jax
import numpy as np
import pytest
from scipy import signal

import emjax as em
from emjax.core.runtime import device
from emjax.models.state_space import segments
from emjax.models.state_space.kalman import Positions, Steps, System
from tests.models.state_space.test_state_space import MODEL, PARAMS

ORDINARY = PARAMS | {
    "observation": PARAMS["observation"][:2],
    "observation_cov": PARAMS["observation_cov"][:2, :2],
}
TREND = ORDINARY | {
    "transition": np.array([[1.0, 1], [0, 1]]),
    "observation": np.array([[1.0, 0], [1, 0]]),
    "transition_cov": np.diag([0.1, 0.001]),
}
UNITS = np.array([1e4, 1e-3])
EXACT_SENSOR = np.diag([1e-14, 1.0])
MOVING_AVERAGE = ORDINARY | {
    "transition": np.eye(2, k=-1),
    "observation": np.array([[1.0, 0.7], [0, 0]]),
    "transition_cov": np.diag([1, 1e-14]),
    "observation_cov": EXACT_SENSOR,
}
SYSTEMS = {
    "ordinary": ORDINARY,
    "mixed units": {
        "transition": UNITS[:, None] * ORDINARY["transition"] / UNITS,
        "observation": ORDINARY["observation"] / UNITS,
        "transition_cov": np.diag(UNITS**2),
        "observation_cov": np.eye(2),
        "initial_mean": UNITS,
        "initial_cov": np.diag(UNITS**2),
    },
    "invertible": MOVING_AVERAGE,
    "diffuse trend": TREND | {"initial_cov": 1e7 * np.eye(2)},
    "large offset": TREND | {"initial_mean": np.array([1e4, 0])},
    "no state noise": TREND | {"transition_cov": 1e-14 * np.eye(2)},
    "exact sensor": ORDINARY | {"observation_cov": EXACT_SENSOR},
    "late noise": TREND | {"transition_cov": np.diag([1e-14, 1]), "observation_cov": EXACT_SENSOR},
    "unobserved state": ORDINARY
    | {"transition": 0.9 * np.eye(2), "observation": np.eye(2) * [0, 1]},
    "non-invertible": MOVING_AVERAGE | {"observation": np.array([[1.0, 3], [0, 0]])},
    "explosive": ORDINARY | {"transition": 1.2 * np.eye(2), "transition_cov": 1e-14 * np.eye(2)},
}
LENGTHS = 101, 60, 33, 1


def draw(params):
    """Ragged sequences in two slots, with missing cells, a leading gap and a long inner one."""
    rng, sequences = np.random.default_rng(0), []
    # An explosive system is given the data of a stable one.
    transition = params["transition"] / max(
        np.abs(np.linalg.eigvals(params["transition"])).max(), 1
    )
    for t in LENGTHS:
        noises = rng.normal(size=(t, 2)) @ np.linalg.cholesky(params["transition_cov"]).T
        system = transition, np.eye(2), params["observation"], np.zeros((2, 2)), 1
        y = signal.dlsim(system, noises, x0=params["initial_mean"])[1]
        y += rng.normal(size=(t, 2)) @ np.linalg.cholesky(params["observation_cov"]).T
        sequences.append(np.where(rng.random((t, 2)) < 0.1, np.nan, y).astype(np.float32))
    sequences[0][:11] = sequences[1][20:45] = np.nan
    return MODEL.prepare(em.Data(sequences, weights=[1, 2, 0.5, 1]))


@functools.partial(jax.jit, static_argnums=0)
def smooth(platform, params, packed, drift):
    steps = Steps.of(params, packed)
    with device.assuming(platform):
        return segments.smooth(System.of(params), steps._replace(drift=drift))


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_parallel_smoother_is_about_as_accurate_as_the_sequential_one(name, precision):
    params, drift = SYSTEMS[name], np.zeros((2, 101, 2))
    with jax.enable_x64(True):
        exact = jax.device_get(smooth("cpu", params, draw(params), drift))
    packed = draw(params)
    found = (jax.device_get(smooth(on, params, packed, drift)) for on in ("cpu", "gpu"))
    floor = 2e-5 if precision == "float32" else 1e-10
    for truth, sequential, parallel in zip(*map(jax.tree.leaves, (exact, *found)), strict=True):
        allowed = 10 * np.abs(sequential - truth).max() + floor * max(np.abs(truth).max(), 1)
        np.testing.assert_allclose(parallel, truth, rtol=0, atol=allowed)


def test_only_an_unstable_join_is_refused(as_on_a_gpu):
    @jax.jit
    def is_accurate(params, packed):
        steps = Steps.of(params, packed)
        return segments.smooth_in_segments(System.of(params), steps)[1]

    refused = [name for name, params in SYSTEMS.items() if not is_accurate(params, draw(params))]
    assert refused == ["non-invertible", "explosive"]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_drift_shifts_the_state_by_its_response(platform, x64):
    packed, drift = draw(ORDINARY), np.random.default_rng(1).normal(size=(2, 101, 2))
    response = np.zeros_like(drift)
    for slot, t in zip(*np.nonzero(~np.asarray(packed.starts)), strict=True):
        response[slot, t] = ORDINARY["transition"] @ response[slot, t - 1] + drift[slot, t]
    values = packed.steps.values + response @ ORDINARY["observation"].T
    found = smooth(
        platform, ORDINARY, packed.replace(steps=packed.steps.replace(values=values)), drift
    )
    plain, x = smooth(platform, ORDINARY, packed, 0 * drift), Positions.of(2).state
    np.testing.assert_allclose(found.log_densities, plain.log_densities, atol=1e-10)
    np.testing.assert_allclose(found.means[..., x], plain.means[..., x] + response, atol=1e-10)


@pytest.mark.slow
def test_the_gradient_on_a_gpu_is_right_where_the_information_is_singular(x64, as_on_a_gpu):
    params = SYSTEMS["unobserved state"]
    packed, drift = draw(params), np.zeros((2, 101, 2))

    def total(params):
        return smooth("gpu", params, packed, drift).log_densities.sum()

    slopes, rng = jax.jit(jax.grad(total))(params), np.random.default_rng(0)
    for name, value in params.items():
        direction = rng.normal(size=value.shape)
        up, down = (total(params | {name: value + h * direction}) for h in (1e-6, -1e-6))
        np.testing.assert_allclose((slopes[name] * direction).sum(), (up - down) / 2e-6, 1e-5, 1e-5)


def test_a_gpu_draws_the_same_samples():
    expected = MODEL.sample(PARAMS, 0, sum(LENGTHS), lengths=LENGTHS)
    with device.assuming("gpu"):
        found = MODEL.sample(PARAMS, 0, sum(LENGTHS), lengths=LENGTHS)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("share_missing", [pytest.param(0, marks=pytest.mark.slow), 0.3])
def test_collapsed_columns_give_the_same_statistics_or_nan(share_missing, precision):
    rng = np.random.default_rng(0)
    params = PARAMS | {"observation": rng.normal(size=(8, 2)), "observation_cov": np.eye(8) + 0.3}
    sequences = [rng.normal(size=(t, 8)) for t in (800, 790)]
    for y in sequences:
        y[rng.random(y.shape) < share_missing] = np.nan
    if share_missing:
        sequences[0][5:40] = sequences[1][7, 1:] = np.nan
    data = em.Data(sequences, weights=[1, 2])
    model, e_step = MODEL.bind(data), jax.jit(em.StateSpace.e_step)
    packed = model.prepare(data)
    stable, fast = e_step(model, params, packed), e_step(model.shortcut(), params, packed)
    tolerance = 1e-5 if precision == "float32" else 1e-12
    for a, b in zip(jax.tree.leaves(fast), jax.tree.leaves(stable), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(np.abs(b).max(), 100))
    exact_sensor = params | {"observation_cov": np.diag([1e-8] + [1.0] * 7)}
    assert np.isnan(e_step(model.shortcut(), exact_sensor, packed)[1])
