"""What a fitted state-space model is used for: states, forecasts, samples and modes.

The functions that take packed sequences return arrays ``(b, t, ...)``, and ignore the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences
from emjax.core.numerics import linalg, matmul
from emjax.core.runtime import device
from emjax.core.runtime.compilation import jit
from emjax.core.types import Array, Key, Params
from emjax.models.state_space import segments
from emjax.models.state_space.kalman import Normal, Positions, Smoothed, Steps, System
from emjax.models.state_space.statistics import EQUATIONS, sandwich


@jit
def filter_states(params: Params, packed: PackedSequences) -> Normal:
    """Return the distribution of each state given the observations so far."""
    filtered = _smooth(params, packed).filtered
    assert filtered is not None
    return filtered


@jit
def smooth_states(params: Params, packed: PackedSequences) -> Normal:
    """Return the distribution of each state given its whole sequence."""
    smoothed, at = _smooth(params, packed), Positions.of(len(params["transition"]))
    assert smoothed.state_covs is not None
    return Normal(smoothed.means[..., at.state], linalg.symmetrize(smoothed.state_covs))


@jit
def impute(params: Params, packed: PackedSequences) -> Array:
    """Return the values with each missing cell at its mean given the whole sequence."""
    means, at = _smooth(params, packed).means, Positions.of(len(params["transition"]))
    signal = matmul(means[..., at.state], params["observation"].T)
    # The noise of a missing cell has a mean too, if it is correlated with that of observed cells.
    noise = matmul(means[..., at.observation_noise], linalg.cholesky(params["observation_cov"]).T)
    rows = packed.steps
    effect = _effect(params, "observation", rows.covariates)
    return jnp.where(jnp.isnan(rows.values), signal + effect + noise, rows.values)


@jit
def running_log_likelihoods(params: Params, packed: PackedSequences) -> Array:
    """Return the log-likelihood of each step's sequence, up to and including that step."""
    densities = _smooth(params, packed).log_densities
    # These sums are taken in pairs, so a long sequence loses no digits.
    totals = _run_by_doubling(jnp.eye(1), densities.reshape(-1, 1), packed.starts.ravel())
    return totals.reshape(densities.shape)


def _smooth(params: Params, packed: PackedSequences) -> Smoothed:
    return segments.smooth(System.of(params), Steps.of(params, packed))


def _effect(params: Params, name: str, inputs: Array | None) -> Array | float:
    """Return what ``inputs (..., p)`` add to the mean of the equation ``name``."""
    return 0.0 if inputs is None else matmul(inputs, params[f"{name}_coef"].T)


@jit
def forecast(params: Params, last: Normal, future: Rows) -> Normal:
    """Return the distribution of the observations that follow each sequence's ``last`` state.

    ``future`` holds the inputs of the steps ahead, one sequence after another.
    """

    def propagate(name: str, state: Normal, inputs: Array | None) -> Normal:
        mean = matmul(params[name], state.mean) + _effect(params, name, inputs)
        cov = sandwich(params[name], state.cov) + params[f"{name}_cov"]
        return Normal(mean, linalg.symmetrize(cov))

    def step(state: Normal, row: Rows) -> tuple[Normal, Normal]:
        state = propagate("transition", state, row.latent_covariates)
        return state, propagate("observation", state, row.covariates)

    future = jax.tree.map(lambda leaf: leaf.reshape(len(last.mean), -1, *leaf.shape[1:]), future)
    return jax.vmap(lambda state, rows: lax.scan(step, state, rows)[1])(last, future)


@jit
def sample(params: Params, key: Key, starts: Array, rows: Rows) -> Array:
    """Draw values ``(n, d)`` for the inputs in ``rows``, in sequences marked by ``starts``."""

    def draw_noise(name: str, key: Key) -> Array:
        root = linalg.cholesky(params[f"{name}_cov"])
        return matmul(jax.random.normal(key, (len(starts), len(root)), root.dtype), root.T)

    first, moved, seen = map(draw_noise, EQUATIONS, jax.random.split(key, 3))
    moved += _effect(params, "transition", rows.latent_covariates)
    seen += _effect(params, "observation", rows.covariates)
    added = jnp.where(starts[:, None], params["initial_mean"] + first, moved)
    run = _run_in_sequence if device.is_cpu() else _run_by_doubling
    return matmul(run(params["transition"], added, starts), params["observation"].T) + seen


def _run_in_sequence(transition: Array, added: Array, starts: Array) -> Array:
    """Solve xₜ = transition xₜ₋₁ + addedₜ, without the first term wherever a sequence starts."""

    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        state = jnp.where(inputs[1], 0, matmul(transition, state)) + inputs[0]
        return state, state

    return lax.scan(step, added[0], (added, starts))[1]


def _run_by_doubling(transition: Array, added: Array, starts: Array) -> Array:
    """Do as `_run_in_sequence` does, in a logarithmic number of rounds."""
    index = jnp.arange(len(starts))
    positions = index - lax.cummax(starts * index)

    # After round r, each x holds what the last 2^(r + 1) steps of its sequence added.
    def double(r: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        states, power = carry
        carried = linalg.product(jnp.roll(states, 1 << r, axis=0), power.T)
        return states + jnp.where(positions[:, None] >= 1 << r, carried, 0), matmul(power, power)

    return lax.fori_loop(0, (len(starts) - 1).bit_length(), double, (added, transition))[0]


class Modes(NamedTuple):
    """The ``m`` oscillating modes of a system, from the lowest frequency up.

    Attributes:
        frequencies: ``(m,)``, undamped natural frequencies, in hertz if ``dt`` is in seconds.
        damping_ratios: ``(m,)``, fractions of critical damping; negative if a mode grows.
        shapes: ``(m, d)``, complex: each sensor's amplitude and phase, with the largest set to 1.
    """

    frequencies: np.ndarray
    damping_ratios: np.ndarray
    shapes: np.ndarray


def find_modes(transition: np.ndarray, observation: np.ndarray, dt: float) -> Modes:
    """Find one mode for each conjugate pair of eigenvalues exp(dt ω (-ζ ± i √(1 - ζ²)))."""
    eigenvalues, vectors = np.linalg.eig(transition)
    oscillates = eigenvalues.imag > 0
    poles = np.log(eigenvalues[oscillates].astype(complex)) / dt
    shapes = (observation @ vectors[:, oscillates]).T.astype(complex)
    largest = np.take_along_axis(shapes, np.abs(shapes).argmax(axis=1, keepdims=True), axis=1)
    shapes /= np.where(largest == 0, 1, largest)
    angular = np.abs(poles)
    order = np.argsort(angular)
    return Modes(angular[order] / (2 * np.pi), (-poles.real / angular)[order], shapes[order])
