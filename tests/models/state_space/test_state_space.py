"""The state-space model, against the joint normal distribution of a whole sequence."""

import jax
import numpy as np
import pytest
from scipy import linalg, signal, stats

import emjax as em
from tests.reference import REFERENCE, assert_matches

MODEL = em.StateSpace(2)
PARAMS = {
    "transition": np.array([[0.8, 0.4], [-0.3, 0.7]]),
    "observation": np.array([[1.0, 0.2], [-0.5, 1.0], [0.3, 0.6]]),
    "transition_cov": np.array([[0.5, 0.1], [0.1, 0.3]]),
    "observation_cov": np.array([[0.4, 0.2, 0.0], [0.2, 0.6, -0.1], [0.0, -0.1, 0.3]]),
    "initial_mean": np.array([1.0, -2.0]),
    "initial_cov": np.array([[2.0, 0.5], [0.5, 1.0]]),
}
NILE = em.datasets.load("nile")[:, -1]
LEVEL = REFERENCE["nile"]["fixed"]


def joint(params, t):
    """The mean and covariance of (x₁ … xₜ, y₁ … yₜ)."""
    a, c = params["transition"], params["observation"]
    power = np.linalg.matrix_power
    states = np.block([[power(a, i - j) if i >= j else 0 * a for j in range(t)] for i in range(t)])
    through = np.vstack([states, np.kron(np.eye(t), c) @ states])
    noises = linalg.block_diag(params["initial_cov"], *[params["transition_cov"]] * (t - 1))
    noise = linalg.block_diag(0 * states, *[params["observation_cov"]] * t)
    return through[:, : len(a)] @ params["initial_mean"], through @ noises @ through.T + noise


def condition(params, y):
    """Condition `joint` on the observed cells of ``y``, and also return their log density."""
    mean, cov = joint(params, len(y))
    seen, values = len(mean) - y.size + np.flatnonzero(~np.isnan(y)), y[~np.isnan(y)]
    inner = cov[np.ix_(seen, seen)]
    gain, error = np.linalg.solve(inner, cov[seen]).T, values - mean[seen]
    log_density = stats.norm.logpdf(np.linalg.solve(root := np.linalg.cholesky(inner), error)).sum()
    return mean + gain @ error, cov - gain @ cov[seen], log_density - np.log(np.diag(root)).sum()


def state(mean, cov, step, s=2):
    own = slice(step * s, (step + 1) * s)
    return mean[own], cov[own, own]


def diagonal(d):
    return np.where(np.eye(d), np.nan, 0)


def ragged():
    rng = np.random.default_rng(0)
    sequences = [rng.normal(size=(t, 3)) for t in (3, 7, 1, 2)]
    sequences[1][2] = sequences[1][4, 1] = sequences[1][6, :2] = sequences[0][0, 0] = np.nan
    return sequences


def simulate(t, seed=0):
    rng = np.random.default_rng(seed)
    noises = rng.multivariate_normal([0, 0], PARAMS["transition_cov"], t)
    system = PARAMS["transition"], np.eye(2), PARAMS["observation"], np.zeros((3, 2)), 1
    errors = rng.multivariate_normal([0, 0, 0], PARAMS["observation_cov"], t)
    return signal.dlsim(system, noises)[1] + errors


def test_inference_on_ragged_sequences_with_missing_cells_equals_conditioning(precision):
    data, close = ragged(), {"rtol": 0, "atol": 1e-5 if precision == "float32" else 1e-12}
    filtered, smoothed = MODEL.filter(PARAMS, data), MODEL.smooth(PARAMS, data)
    imputed, ahead = MODEL.impute(PARAMS, data), MODEL.forecast(PARAMS, data, 2)
    for i, y in enumerate(data):
        mean, cov, _ = condition(PARAMS, y)
        np.testing.assert_allclose(imputed[i].ravel(), mean[-y.size :], **close)
        for t in range(len(y)):
            so_far = state(*condition(PARAMS, y[: t + 1])[:2], t)
            for found, expected in ((smoothed, state(mean, cov, t)), (filtered, so_far)):
                np.testing.assert_allclose(found.mean[i][t], expected[0], **close)
                np.testing.assert_allclose(found.cov[i][t], expected[1], **close)
        mean, cov, _ = condition(PARAMS, np.vstack([y, np.full((2, 3), np.nan)]))
        np.testing.assert_allclose(ahead.mean[i, 1], mean[-3:], **close)
        np.testing.assert_allclose(ahead.cov[i, 1], cov[-3:, -3:], **close)


def test_a_step_is_the_textbook_one_and_weights_repeat_sequences(x64):
    data, weights = ragged(), [2, 1, 3, 0]
    firsts, transitions, observations, total = [], [], [], 0
    for y in (y for y, weight in zip(data, weights, strict=True) for _ in range(weight)):
        mean, cov, log_density = condition(PARAMS, y)
        second, t, total = cov + np.outer(mean, mean), len(y), total + log_density
        firsts.append(np.block([[1, mean[:2]], [mean[:2, None], second[:2, :2]]]))
        transitions += [second[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] for i in range(t - 1)]
        for i in np.flatnonzero(~np.isnan(y).all(axis=1)):
            index = np.r_[2 * i : 2 * i + 2, 2 * t + 3 * i : 2 * t + 3 * i + 3]
            observations.append(second[np.ix_(index, index)])
    data = em.Data(data, weights=weights)
    assert MODEL.log_likelihood(PARAMS, data) == pytest.approx(total, abs=1e-10)
    new = em.step(MODEL, PARAMS, data)
    parts = (
        (firsts, 1, "initial_mean"),
        (transitions, 2, "transition"),
        (observations, 2, "observation"),
    )
    for moments, p, name in parts:
        second = np.mean(moments, axis=0)
        slope = np.linalg.solve(second[:p, :p], second[:p, p:]).T
        np.testing.assert_allclose(new[name], slope.squeeze(), atol=1e-10)
        noise = new[name.removesuffix("_mean") + "_cov"]
        np.testing.assert_allclose(noise, second[p:, p:] - slope @ second[:p, p:], atol=1e-10)


@pytest.mark.parametrize("case", ["nile", pytest.param("nile_with_gaps", marks=pytest.mark.slow)])
def test_the_nile_matches_the_reference(case, precision):
    y = NILE.copy()
    if case == "nile_with_gaps":
        y[20:40] = y[60:80] = np.nan
    tol = 1e-9 if precision == "float64" else None
    result = em.fit(em.StateSpace(1), y, fixed=LEVEL, tol=tol)
    expected = REFERENCE[case]["log_likelihood"]
    np.testing.assert_allclose(result.restarts.log_likelihood, expected, rtol=0, atol=0.01)
    assert result.n_parameters == 2
    if precision == "float64":
        assert_matches(result, case)


def test_a_diffuse_trend_keeps_definite_covariances_in_float32():
    trend = {
        "transition": np.array([[1.0, 1], [0, 1]]),
        "observation": np.array([[1.0, 0]]),
        "transition_cov": np.diag([0.1, 0.001]),
        "observation_cov": np.eye(1),
        "initial_mean": np.zeros(2),
        "initial_cov": 1e7 * np.eye(2),
    }
    y = np.random.default_rng(0).normal(size=(12, 1)) + np.arange(12)[:, None]
    mean, cov, _ = condition(trend | {"initial_cov": 1e5 * np.eye(2)}, y)
    smoothed = MODEL.smooth(trend, y)
    for t in range(len(y)):
        np.testing.assert_allclose(smoothed.mean[t], state(mean, cov, t)[0], atol=2e-3)
        np.testing.assert_allclose(smoothed.cov[t], state(mean, cov, t)[1], atol=1e-3)
    assert (np.linalg.eigvalsh(smoothed.cov) > 0).all()


def test_the_fast_path_is_exact_or_says_that_it_is_not(precision):
    data = em.Data([simulate(t, seed=t) for t in (400, 290, 120)], weights=[1, 2, 0.5])
    model = MODEL.bind(data)
    packed, e_step = model.prepare(data), jax.jit(em.StateSpace.e_step)
    stable, fast = e_step(model, PARAMS, packed), e_step(model.shortcut(), PARAMS, packed)
    tolerance = 1e-5 if precision == "float32" else 1e-12
    for a, b in zip(jax.tree.leaves(fast), jax.tree.leaves(stable), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * max(np.abs(b).max(), 100))
    sluggish = PARAMS | {"transition": np.eye(2), "transition_cov": 1e-6 * np.eye(2)}
    assert np.isnan(e_step(model.shortcut(), sluggish, packed)[1])
    assert MODEL.bind(ragged()).shortcut() is None


def test_a_million_steps_lose_no_digits_in_float32():
    # Started at its steady variance, a local level's filter is an exponential moving average.
    rng, variance = np.random.default_rng(0), (1 + np.sqrt(5)) / 2
    y = (rng.normal(size=10**6).cumsum() + rng.normal(size=10**6)).astype(np.float32)
    gain = variance / (variance + 1)
    errors = y - signal.lfilter([0, gain], [1, gain - 1], y.astype(float))
    params = dict.fromkeys(PARAMS, 1.0) | {"initial_mean": 0.0, "initial_cov": variance}
    expected = stats.norm.logpdf(errors, scale=np.sqrt(variance + 1)).sum()
    assert em.StateSpace(1).log_likelihood(params, y) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_default_fit_finds_the_dynamics_in_any_units():
    y, units = simulate(400), np.array([1e6, 1, 1e-6])
    plain, scaled = em.fit(MODEL, y), em.fit(MODEL, y * units)
    assert plain.log_likelihood > MODEL.log_likelihood(PARAMS, y)
    assert scaled.log_likelihood == pytest.approx(float(plain.log_likelihood), abs=0.05)
    assert plain.n_parameters == 20
    expected = np.sort_complex(np.linalg.eigvals(PARAMS["transition"]))
    for result in (plain, scaled):
        found = np.sort_complex(np.linalg.eigvals(result.params["transition"]))
        np.testing.assert_allclose(found, expected, atol=0.06)


@pytest.mark.parametrize("column", ["constant", "repeated"])
@pytest.mark.slow
def test_a_predictable_column_is_reported(column):
    y = simulate(400)
    y[:, 2] = 0 if column == "constant" else y[:, 0]
    with pytest.warns(em.ConvergenceWarning, match="predicted without error"):
        result = em.fit(MODEL, y)
    assert all(np.isfinite(value).all() for value in result.params.values())


@pytest.mark.slow
def test_an_exactly_fitted_first_step_is_reported_and_is_no_fall():
    y = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=400))
    with pytest.warns(em.ConvergenceWarning, match="first step.*Fix initial_cov"):
        result = em.fit(em.StateSpace(1), y, restarts=2)
    assert em.Status.DECREASED not in result.restarts.status
    np.testing.assert_allclose(result.params["transition"], 0.8, atol=0.06)


def test_free_entries_are_best_given_the_fixed_ones(x64):
    fixed = {
        "transition": [[np.nan, 0.0], [np.nan, np.nan]],
        "observation": [[1.0, np.nan], [np.nan, 1.0], [0.0, np.nan]],
        "initial_mean": [np.nan, 0.5],
    }
    packed = MODEL.prepare(ragged())
    statistics = jax.jit(MODEL.e_step)(PARAMS, packed)[0]
    fixed = {name: np.array(value) for name, value in fixed.items()}
    new = jax.jit(MODEL.m_step)(PARAMS, statistics, packed, fixed=fixed)
    for name, slope in jax.jit(jax.grad(MODEL.q))(new, statistics, packed).items():
        free = np.isnan(fixed.get(name, np.nan * slope))
        np.testing.assert_allclose(slope[free], 0, atol=1e-7, err_msg=name)
        if name in fixed:
            np.testing.assert_array_equal(new[name][~free], fixed[name][~free])


def test_block_diagonal_noise_is_best_given_its_zeros(x64):
    nan, packed = np.nan, MODEL.prepare(ragged())
    fixed = {
        "observation": np.array([[1.0, nan], [nan, nan], [nan, 0.0]]),
        "observation_cov": np.array([[nan, 0, nan], [0, nan, 0], [nan, 0, nan]]),
        "transition_cov": np.array([[nan, 0], [0, 0.3]]),
    }
    statistics = jax.jit(MODEL.e_step)(PARAMS, packed)[0]
    new = jax.jit(MODEL.m_step)(PARAMS, statistics, packed, fixed=fixed)
    for name, slope in jax.jit(jax.grad(MODEL.q))(new, statistics, packed).items():
        free = np.isnan(fixed.get(name, np.nan * slope))
        np.testing.assert_allclose(slope[free], 0, atol=1e-7, err_msg=name)
        np.testing.assert_array_equal(new[name][~free], fixed.get(name, slope)[~free])
    assert MODEL.n_parameters(PARAMS, fixed) == 4 + 4 + 4 + 1 + 2 + 3


def test_zeros_that_a_change_of_basis_can_make_cost_no_parameter():
    assert MODEL.n_parameters(PARAMS, {"transition_cov": diagonal(2)}) == 20
    assert MODEL.n_parameters(PARAMS, {"observation_cov": diagonal(3)}) == 17


@pytest.mark.parametrize(
    "cov",
    [
        [[np.nan, 0.1, 0], [0.1, np.nan, 0], [0, 0, np.nan]],
        [[np.nan, np.nan, 0], [np.nan, np.nan, np.nan], [0, np.nan, np.nan]],
        [[1, np.nan, 0], [np.nan, 1, 0], [0, 0, 1]],
        [[np.nan, np.nan, 0], [0, np.nan, 0], [0, 0, 1]],
        [[np.nan, 0, 0], [0, 1, 2], [0, 2, 1]],
    ],
    ids=["not zero", "banded", "only a covariance", "asymmetric", "indefinite"],
)
def test_other_patterns_of_noise_are_refused(cov):
    with pytest.raises(ValueError, match=r"observation_cov'\] must be (given whole|symmetric)"):
        em.step(MODEL, PARAMS, ragged(), fixed={"observation_cov": cov})


def test_samples_have_the_joint_distribution():
    steps = np.asarray(MODEL.sample(PARAMS, 0, 30_000, lengths=[3] * 10_000)).reshape(-1, 9)
    mean, cov = joint(PARAMS, 3)
    np.testing.assert_allclose(steps.mean(axis=0), mean[6:], atol=0.06)
    np.testing.assert_allclose(np.cov(steps.T), cov[6:, 6:], atol=0.12)


@pytest.mark.slow
def test_the_modes_of_a_shear_frame_are_recovered_from_ambient_noise():
    stiffness = 800 * np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    squares, shapes = np.linalg.eigh(stiffness)
    damping = shapes @ np.diag(2 * 0.02 * np.sqrt(squares)) @ shapes.T
    forces = np.hstack([-stiffness, -damping])
    frame = np.vstack([np.eye(3, 6, 3), forces]), np.eye(6, 3, -3), forces, np.zeros((3, 3))
    rng, dt = np.random.default_rng(0), 0.04
    accelerations = signal.dlsim(signal.cont2discrete(frame, dt), rng.normal(size=(6000, 3)))[1]
    y = accelerations + 0.1 * accelerations.std() * rng.normal(size=accelerations.shape)

    result = em.fit(em.StateSpace(6), y, restarts=1, tol=0, max_iter=40)
    modes = result.model.modes(result.params, dt)
    np.testing.assert_allclose(modes.frequencies, np.sqrt(squares) / (2 * np.pi), rtol=0.01)
    np.testing.assert_allclose(modes.damping_ratios, 0.02, atol=0.007)
    agreement = np.abs((modes.shapes * shapes.T).sum(axis=1)) / np.linalg.norm(modes.shapes, axis=1)
    assert (agreement > 0.995).all()


def test_bad_arguments_are_refused():
    y = simulate(50)
    with pytest.raises(em.DataError, match="transpose"):
        em.fit(MODEL, y.T)
    with pytest.raises(em.DataError, match="no observed value in column 1"):
        em.fit(MODEL, y * [1, np.nan, 1])
    with pytest.raises(em.DataError, match=r"\(3, 2\); expected \(2, 2\)"):
        MODEL.smooth(PARAMS, y[:, :2])
    with pytest.raises(ValueError, match="dt must be"):
        MODEL.modes(PARAMS, 0)
    with pytest.raises(ValueError, match="state_dim"):
        em.StateSpace(0)
