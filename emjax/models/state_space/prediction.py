"""What a fitted state-space model is used for: states, forecasts, samples and modes.

The functions that take ``values (b, t, d)`` and ``starts (b, t)`` work on packed sequences.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core.numerics import linalg, matmul
from emjax.core.runtime import device
from emjax.core.runtime.compilation import jit
from emjax.core.types import Array, Key, Params
from emjax.models.state_space import segments
from emjax.models.state_space.kalman import Normal, Positions, Smoothed, Steps, System
from emjax.models.state_space.statistics import EQUATIONS, sandwich


@jit
def filter_states(params: Params, values: Array, starts: Array) -> Normal:
    """Return the distribution of each state given the observations so far."""
    filtered = _smooth(params, values, starts).filtered
    assert filtered is not None
    return filtered


@jit
def smooth_states(params: Params, values: Array, starts: Array) -> Normal:
    """Return the distribution of each state given its whole sequence."""
    smoothed, at = _smooth(params, values, starts), Positions.of(len(params["transition"]))
    assert smoothed.state_covs is not None
    return Normal(smoothed.means[..., at.state], linalg.symmetrize(smoothed.state_covs))


@jit
def impute(params: Params, values: Array, starts: Array) -> Array:
    """Return the values with each missing cell at its mean given the whole sequence."""
    means, at = _smooth(params, values, starts).means, Positions.of(len(params["transition"]))
    signal = matmul(means[..., at.state], params["observation"].T)
    # The noise of a missing cell has a mean too, if it is correlated with that of observed cells.
    noise = matmul(means[..., at.observation_noise], linalg.cholesky(params["observation_cov"]).T)
    return jnp.where(jnp.isnan(values), signal + noise, values)


def _smooth(params: Params, values: Array, starts: Array) -> Smoothed:
    return segments.smooth(System.of(params), Steps.of(values, starts))


@jit(static_argnames="steps")
def forecast(params: Params, last: Normal, steps: int) -> Normal:
    """Return the distribution of the observations that follow each sequence's ``last`` state."""

    def propagate(name: str, state: Normal) -> Normal:
        cov = sandwich(params[name], state.cov) + params[f"{name}_cov"]
        return Normal(matmul(params[name], state.mean), linalg.symmetrize(cov))

    def step(state: Normal, _: None) -> tuple[Normal, Normal]:
        state = propagate("transition", state)
        return state, propagate("observation", state)

    return jax.vmap(lambda state: lax.scan(step, state, length=steps)[1])(last)


@jit
def sample(params: Params, key: Key, starts: Array) -> Array:
    """Draw observations ``(n, d)``, with a new sequence wherever ``starts (n,)`` is true."""

    def draw_noise(name: str, key: Key) -> Array:
        root = linalg.cholesky(params[f"{name}_cov"])
        return matmul(jax.random.normal(key, (len(starts), len(root)), root.dtype), root.T)

    first_noise, state_noise, observation_noise = map(
        draw_noise, EQUATIONS, jax.random.split(key, 3)
    )
    added = jnp.where(starts[:, None], params["initial_mean"] + first_noise, state_noise)
    states = _run_states(params["transition"], added, starts)
    return matmul(states, params["observation"].T) + observation_noise


def _run_states(transition: Array, added: Array, starts: Array) -> Array:
    """Solve xₜ = transition xₜ₋₁ + addedₜ, without the first term wherever a sequence starts."""
    if device.is_cpu():

        def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            state = jnp.where(inputs[1], 0, matmul(transition, state)) + inputs[0]
            return state, state

        return lax.scan(step, added[0], (added, starts))[1]

    # After round r, each state holds what the last 2^(r + 1) steps of its sequence added.
    index = jnp.arange(len(starts))
    positions = index - lax.cummax(starts * index)

    def double(r: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        states, power = carry
        carried = matmul(jnp.roll(states, 1 << r, axis=0), power.T)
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
