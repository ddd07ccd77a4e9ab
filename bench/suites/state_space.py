"""Bars S1 to S3: an iteration of a linear-Gaussian state-space model."""

import jax
import numpy as np
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from pykalman import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import emjax as em
from bench.measure import Table, interleave, verdict

STEPS, STATE, COLUMNS, RESTARTS, ITERATIONS, BAR = 2000, 4, 3, 16, 10, 15
# The steps, columns, share of missing cells, restarts and bar of S2 and S3.
HARDER = {
    "10% missing": (STEPS, COLUMNS, 0.1, RESTARTS, 5),
    "73 columns": (1000, 73, 0.0, 8, 5),
}
NAMES = (
    "transition",
    "observation",
    "transition_cov",
    "observation_cov",
    "initial_mean",
    "initial_cov",
)


def draw_system(rng, columns=COLUMNS):
    """A random stable system, its values in the order of `NAMES`."""
    rotation = np.linalg.qr(rng.normal(size=(STATE, STATE)))[0]
    values = 0.9 * rotation, rng.normal(size=(columns, STATE)), 0.3 * np.eye(STATE)
    values += 0.5 * np.eye(columns), np.zeros(STATE), np.eye(STATE)
    return dict(zip(NAMES, values, strict=True))


# Each contender returns a function that fits, and gives its first restart's parameters.


def ours(y, starts, x64=False):
    init = {name: np.stack([start[name] for start in starts]) for name in NAMES}

    def fit():
        with jax.enable_x64(x64):
            options = {"method": em.EM(), "tol": 0, "max_iter": ITERATIONS, "progress": False}
            result = em.fit(em.StateSpace(STATE), y, init=init, **options)
        return {name: np.asarray(value)[0] for name, value in result.restarts.params.items()}

    return fit


def statsmodels(y, starts, collapsed=False):
    """It has no EM for this model, so this is its smoother with an M-step in NumPy.

    That M-step takes no missing cells. With those only the smoother runs, and nothing is returned.
    """
    (steps, columns), is_complete = y.shape, not np.isnan(y).any()
    smoother = KalmanSmoother(columns, STATE)
    smoother.filter_collapsed = collapsed
    smoother.bind(np.ascontiguousarray(y))
    smoother["selection"] = np.eye(STATE)
    smoother.set_smoother_output(
        0, smoother_state=True, smoother_state_cov=True, smoother_state_autocov=True
    )

    def step(a, c, q, r, mean, cov):
        for name, value in {"transition": a, "design": c, "state_cov": q, "obs_cov": r}.items():
            smoother[name] = value
        smoother.initialize_known(mean, cov)
        found = smoother.smooth()
        if not is_complete:
            return a, c, q, r, mean, cov
        x, covs = found.smoothed_state, found.smoothed_state_cov
        total = x @ x.T + covs.sum(axis=2)
        early, late = (total - np.outer(x[:, t], x[:, t]) - covs[..., t] for t in (-1, 0))
        lagged = x[:, 1:] @ x[:, :-1].T + found.smoothed_state_autocov[..., :-1].sum(axis=2)
        a, c = np.linalg.solve(early, lagged.T).T, np.linalg.solve(total, x @ y).T
        q, r = (late - a @ lagged.T) / (steps - 1), (y.T @ y - c @ x @ y) / steps
        return a, c, (q + q.T) / 2, (r + r.T) / 2, x[:, 0].copy(), covs[..., 0].copy()

    def fit():
        values = starts[0].values()
        for _ in range(ITERATIONS):
            values = step(*values)
        return dict(zip(NAMES, values, strict=True)) if is_complete else None

    return fit


def dynamax(y, starts):
    """Its own steps, compiled as one scan and batched over the restarts."""
    model = LinearGaussianSSM(STATE, COLUMNS, has_dynamics_bias=False, has_emissions_bias=False)
    keywords = "dynamics_weights", "emission_weights", "dynamics_covariance"
    keywords += "emission_covariance", "initial_mean", "initial_covariance"

    def one(start, y):
        params, properties = model.initialize(
            **{keyword: start[name] for keyword, name in zip(keywords, NAMES, strict=True)}
        )

        def step(params, _):
            stats = jax.tree.map(
                lambda leaf: jax.numpy.asarray(leaf)[None], model.e_step(params, y)[0]
            )
            return model.m_step(params, properties, stats, None)[0], None

        initial, moves, looks = jax.lax.scan(step, params, length=ITERATIONS)[0]
        values = moves.weights, looks.weights, moves.cov, looks.cov, initial.mean, initial.cov
        return dict(zip(NAMES, values, strict=True))

    batch = jax.jit(jax.vmap(one, in_axes=(0, None)))
    init = {name: np.stack([start[name] for start in starts]) for name in NAMES}
    return lambda: {name: np.asarray(value)[0] for name, value in batch(init, y).items()}


def pykalman(y, starts):
    """One iteration only, since it takes so long."""
    keywords = "transition_matrices", "observation_matrices", "transition_covariance"
    keywords += "observation_covariance", "initial_state_mean", "initial_state_covariance"

    def fit():
        given = dict(zip(keywords, starts[0].values(), strict=True))
        KalmanFilter(**given).em(y, n_iter=1, em_vars=list(keywords))

    return fit


def harder_case(name, steps, columns, share_missing, restarts, bar):
    """One row of the second table."""
    rng, model = np.random.default_rng(0), em.StateSpace(STATE)
    y = np.array(model.sample(draw_system(rng, columns), 0, steps), float)
    y[rng.random(y.shape) < share_missing] = np.nan
    starts = [draw_system(rng, columns) for _ in range(restarts)]
    peers = {"plain": statsmodels(y, starts)}
    if columns > STATE:
        peers["collapsed"] = statsmodels(y, starts, collapsed=True)
    timings = interleave({"emjax": ours(y, starts), **peers})
    own, peer = timings["emjax"], min((timings[name] for name in peers), key=lambda t: t.warm)
    costs = 1e3 * own.warm / (restarts * ITERATIONS), 1e3 * peer.warm / ITERATIONS
    reached = [
        "" if t.value is None else f"{model.log_likelihood(t.value, y):.1f}" for t in (own, peer)
    ]
    gain = costs[1] / costs[0]
    outcome = f"{gain:.1f}×", f"{bar}×", verdict(gain >= bar)
    return [name, *(f"{cost:.3g}" for cost in costs), f"{own.first:.1f}", *reached, *outcome]


def run():
    rng, model = np.random.default_rng(0), em.StateSpace(STATE)
    y = np.asarray(model.sample(draw_system(rng), 0, STEPS), float)
    starts = [draw_system(rng) for _ in range(RESTARTS)]
    peers = {
        "statsmodels": (statsmodels(y, starts), ITERATIONS),
        "dynamax": (dynamax(y, starts[:4]), 4 * ITERATIONS),
        "pykalman": (pykalman(y, starts), 1),
    }
    contenders = {
        "emjax": (ours(y, starts), RESTARTS * ITERATIONS),
        "emjax float64": (ours(y, starts, x64=True), RESTARTS * ITERATIONS),
        **peers,
    }
    timings = interleave({name: fit for name, (fit, _) in contenders.items()})
    costs = {name: 1e3 * timings[name].warm / count for name, (_, count) in contenders.items()}
    gain = min(costs[name] for name in peers) / costs["emjax"]
    rows = []
    for name, timing in timings.items():
        reached = "" if timing.value is None else f"{model.log_likelihood(timing.value, y):.2f}"
        outcome = [f"{gain:.1f}×", f"{BAR}×", verdict(gain >= BAR)] if name == "emjax" else [""] * 3
        rows.append([name, f"{costs[name]:.3g}", f"{timing.first:.1f}", reached, *outcome])
    columns = ["library", "ms", "first call, s", "log-likelihood", "gain on fastest peer"]
    yield Table("state-space", [*columns, "bar", "holds"], rows)

    columns = ["data", "emjax, ms", "statsmodels, ms", "emjax's first call, s"]
    columns += ["emjax's log-likelihood", "statsmodels' log-likelihood", "gain", "bar", "holds"]
    rows = [harder_case(name, *case) for name, case in HARDER.items()]
    yield Table("state-space-harder", columns, rows)
