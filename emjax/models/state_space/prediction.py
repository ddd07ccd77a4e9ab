"""What a fitted state-space model is used for: states, forecasts, samples and modes.

The functions that take ``values (b, t, d)`` and ``starts (b, t)`` work on packed sequences.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core.numerics import linalg, matmul
from emjax.core.types import Array, Key, Params
from emjax.models.state_space import kalman
from emjax.models.state_space.gains import Positions
from emjax.models.state_space.kalman import Normal
from emjax.models.state_space.statistics import EQUATIONS

_for_each_slot = functools.partial(jax.vmap, in_axes=(None, 0, 0))


@jax.jit
@_for_each_slot
def filter_states(params: Params, values: Array, starts: Array) -> Normal:
    """Return the distribution of each state given the observations so far."""
    return kalman.filter_slot(params, values, starts)


@jax.jit
@_for_each_slot
def smooth_states(params: Params, values: Array, starts: Array) -> Normal:
    """Return the distribution of each state given its whole sequence."""
    smoothed, _ = kalman.smooth_slot(params, values, starts)
    state = Positions.of(params).state
    return Normal(smoothed.mean[:, state], linalg.symmetrize(smoothed.cov[:, state, state]))


@jax.jit
@_for_each_slot
def impute(params: Params, values: Array, starts: Array) -> Array:
    """Return the values with each missing cell at its mean given the whole sequence."""
    smoothed, _ = kalman.smooth_slot(params, values, starts)
    at = Positions.of(params)
    signal = matmul(smoothed.mean[:, at.state], params["observation"].T)
    # The noise of a missing cell has a mean too, if it is correlated with that of observed cells.
    root = linalg.cholesky(params["observation_cov"])
    noise = matmul(smoothed.mean[:, at.observation_noise], root.T)
    return jnp.where(jnp.isnan(values), signal + noise, values)


@functools.partial(jax.jit, static_argnames="steps")
def forecast(params: Params, last: Normal, steps: int) -> Normal:
    """Return the distribution of the observations that follow each sequence's ``last`` state."""

    def propagate(name: str, state: Normal) -> Normal:
        cov = kalman.sandwich(params[name], state.cov) + params[f"{name}_cov"]
        return Normal(matmul(params[name], state.mean), linalg.symmetrize(cov))

    def step(state: Normal, _: None) -> tuple[Normal, Normal]:
        state = propagate("transition", state)
        return state, propagate("observation", state)

    return jax.vmap(lambda state: lax.scan(step, state, length=steps)[1])(last)


@jax.jit
def sample(params: Params, key: Key, starts: Array) -> Array:
    """Draw observations ``(n, d)``, with a new sequence wherever ``starts (n,)`` is true."""

    def draw_noise(name: str, key: Key) -> Array:
        root = linalg.cholesky(params[f"{name}_cov"])
        return matmul(jax.random.normal(key, (len(starts), len(root)), root.dtype), root.T)

    def step(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        is_start, initial_noise, transition_noise = inputs
        moved = matmul(params["transition"], state) + transition_noise
        state = jnp.where(is_start, params["initial_mean"] + initial_noise, moved)
        return state, state

    *state_noises, observation_noise = map(draw_noise, EQUATIONS, jax.random.split(key, 3))
    _, states = lax.scan(step, params["initial_mean"], (starts, *state_noises))
    return matmul(states, params["observation"].T) + observation_noise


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
