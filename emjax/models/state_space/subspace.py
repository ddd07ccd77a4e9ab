"""Starts for a state-space model, from stochastic subspace identification.

The state is whatever the past says about the future. Canonical correlations between a window of
past observations and one of future observations find it (Akaike; Larimore), and regressions on it
give the parameters. All of this needs only the autocovariances.
"""

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.numerics import linalg, matmul
from emjax.core.types import Array, Fixed, Key, Params
from emjax.models.state_space.kalman import sandwich

# White noise of this relative variance is assumed, so that every window has a regular covariance.
_NOISE = 1e-3


def subspace_start(key: Key, lanes: PackedSequences, s: int, given: Fixed) -> Params:
    """Parameters with a state of size ``s``. The windows and the noise levels are random."""
    window_key, rank_key, noise_key, mix_key = jax.random.split(key, 4)
    rows = lanes.rows()
    values, scale = _standardize(rows.values, rows.weights)
    d = len(scale)
    shortest = -(-s // d)
    longest = max(3 * shortest, min(16, 64 // d))
    covariance = _window_covariance(values, rows.weights, lanes.starts.ravel(), 2 * longest)

    # Steps outside the drawn windows are replaced by noise, which correlates with nothing.
    reach = jax.random.randint(window_key, (), min(shortest + 1, longest), longest + 1)
    inside = jnp.abs(jnp.arange(2 * longest * d) // d - longest + 0.5) < reach
    windows = jnp.where(jnp.outer(inside, inside), covariance, jnp.eye(len(inside)))
    past, future = slice(longest * d), slice(longest * d, None)
    before, after = (linalg.whiten(windows[part, part])[0] for part in (past, future))
    _, strengths, directions = linalg.singly(
        jnp.linalg.svd, matmul(matmul(after, windows[future, past]), before.T)
    )
    # Directions of nearly equal strength take turns, and a little of the rest is mixed in.
    strengths *= jnp.exp(0.1 * jax.random.normal(rank_key, strengths.shape))
    chosen = directions[jnp.argsort(-strengths)[:s]]
    chosen += 0.02 * jax.random.normal(mix_key, chosen.shape) * inside[past] / np.sqrt(len(before))
    to_state = matmul(chosen, before)
    to_state = matmul(linalg.whiten(sandwich(to_state, covariance[past, past]))[0], to_state)

    # The state has unit covariance. It is read from the window one step on, to include y itself.
    later = slice(d, (longest + 1) * d)
    transition = matmul(matmul(to_state, covariance[later, past]), to_state.T)
    present = slice(longest * d, (longest + 1) * d)
    observation = matmul(covariance[present, past], to_state.T)
    unexplained = jnp.eye(s) - matmul(transition, transition.T)
    errors = linalg.diagonal(covariance[present, present]) - (observation**2).sum(axis=1)
    shares = jnp.exp(jax.random.uniform(noise_key, (2,), minval=-2.0, maxval=0.0))
    transition_cov = shares[0] * (unexplained + 0.1 * jnp.diag(linalg.diagonal(unexplained)))

    units = _state_units(given, scale, transition_cov)
    return {
        "transition": units[:, None] * transition / units,
        "observation": scale[:, None] * observation / units,
        "transition_cov": jnp.outer(units, units) * (transition_cov + _NOISE**2 * jnp.eye(s)),
        "observation_cov": jnp.diag(shares[1] * scale**2 * jnp.maximum(errors, _NOISE)),
        "initial_mean": jnp.zeros(s),
        "initial_cov": jnp.diag(units**2),
    }


def _standardize(values: Array, weights: Array) -> tuple[Array, Array]:
    """Columns of unit mean square with their mean in the gaps, and what they were divided by."""
    seen = ~jnp.isnan(values) & (weights[:, None] > 0)
    values, counts = jnp.where(seen, values, 0), weights[:, None] * seen
    shares = numerics.divide(counts, counts.sum(axis=0))
    squares = (shares * values**2).sum(axis=0)
    scale = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return jnp.where(seen, values, (shares * values).sum(axis=0)) / scale, scale


def _window_covariance(values: Array, weights: Array, starts: Array, length: int) -> Array:
    """The second moments of ``length`` consecutive steps, as one block Toeplitz matrix.

    Every lag has the same divisor, which keeps the matrix definite and the transition stable.
    """
    n, d = values.shape
    sequence, weighted = jnp.cumsum(starts), values * (weights / weights.sum())[:, None]

    def lagged(lag: Array) -> Array:
        paired = (jnp.roll(sequence, -lag) == sequence) & (jnp.arange(n) + lag < n)
        return matmul(jnp.where(paired[:, None], jnp.roll(values, -lag, axis=0), 0).T, weighted)

    lags = np.subtract.outer(np.arange(length), np.arange(length))
    blocks = jax.lax.map(lagged, jnp.arange(length))[np.abs(lags)]
    blocks = jnp.where((lags >= 0)[..., None, None], blocks, linalg.transpose(blocks))
    return blocks.transpose(0, 2, 1, 3).reshape(length * d, -1) + _NOISE * jnp.eye(length * d)


def _state_units(given: Fixed, scale: Array, transition_cov: Array) -> Array:
    """How large each entry of the state is, ``(s,)``, as far as ``given`` settles that."""
    units = jnp.full(len(transition_cov), jnp.nan)
    if "transition_cov" in given:
        units = jnp.sqrt(jnp.diag(given["transition_cov"]) / jnp.diag(transition_cov))
    if "observation" in given:
        reach = jnp.abs(jnp.nan_to_num(given["observation"]) / scale[:, None]).max(axis=0)
        units = numerics.divide(1.0, reach, units)
    return jnp.where(jnp.isnan(units), jnp.nan_to_num(jnp.nanmean(units), nan=1.0), units)
