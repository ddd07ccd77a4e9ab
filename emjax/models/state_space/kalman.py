"""The Kalman filter and the Rauch–Tung–Striebel smoother of one slot of packed sequences.

The notation is that of `gains`: x is the state, ξ the state whitened given the past, and v and w
the whitened noises of the observation and the transition.

Where ``gains`` have no axis of steps, they are steady-state gains that serve every step. The steps
must then have no missing cells, and be the rest of one sequence followed at most by padding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.types import Array, Params
from emjax.models.state_space.gains import Decomposition, Gains, Positions, compute_gains


class Normal(NamedTuple):
    """A normal distribution for each step: ``mean (t, d)`` and ``cov (t, d, d)``."""

    mean: Array
    cov: Array


class Predictions(NamedTuple):
    """What the earlier observations predict for each step.

    Attributes:
        states: ``(t, s)``, the state's mean before its observation.
        errors: ``(t, d)``, the observation less its prediction, with zero where it is missing.
        log_densities: ``(t,)``, of the observation.
    """

    states: Array
    errors: Array
    log_densities: Array


def filter_slot(params: Params, values: Array, starts: Array) -> Normal:
    """Return the distribution of each state given the observations up to its own step."""
    gains, predictions = _gains_and_predictions(params, values, starts)
    state = Decomposition(*(part[:, Positions.of(params).state] for part in gains.unknowns))
    mean = predictions.states + _apply(state.error, predictions.errors)
    return Normal(mean, covariance(state, 1.0, jnp.eye(mean.shape[1], dtype=mean.dtype)))


def smooth_slot(params: Params, values: Array, starts: Array) -> tuple[Normal, Array]:
    """Return the distribution of (ξ, x, v, w) given all observations, and the log densities."""
    gains, predictions = _gains_and_predictions(params, values, starts)
    continues = has_successor(starts)
    _, means = smooth_means(gains, predictions, continues, jnp.zeros_like(params["initial_mean"]))
    weights = continues.astype(means.dtype)
    continuing, ending = smooth_covs(gains, weights, 1 - weights, jnp.zeros_like(gains.root[0]))
    return Normal(means, continuing + ending), predictions.log_densities


def has_successor(starts: Array) -> Array:
    """Tell which steps ``(..., t)`` are followed by another step of their own sequence."""
    return ~jnp.roll(starts, -1, axis=-1)


def _gains_and_predictions(
    params: Params, values: Array, starts: Array
) -> tuple[Gains, Predictions]:
    gains = compute_gains(params, ~jnp.isnan(values), starts)
    return gains, filter_means(params, gains, values, starts, params["initial_mean"])[1]


# The forward pass.


def filter_means(
    params: Params, gains: Gains, values: Array, starts: Array, mean: Array
) -> tuple[Array, Predictions]:
    """Run the filter from ``mean``, the predicted state of the first step.

    Returns:
        The predicted state of the step after the last, and the predictions for all steps.
    """
    transition, observation = params["transition"], params["observation"]

    def step(mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        gain, value, is_start = inputs
        mean = jnp.where(is_start, params["initial_mean"], mean)
        error = jnp.where(jnp.isnan(value), 0, value - _matvec(observation, mean))
        return _matvec(transition, mean) + _matvec(gain, error), (mean, error)

    gain = gains.kalman_gain
    if gain.ndim == 2:
        closed_loop = transition - linalg.product(gain, observation)
        means = _linear_recurrence(closed_loop, jnp.vstack([mean, _apply(gain, values)]))
        mean, states = means[-1], means[:-1]
        errors = values - _apply(observation, states)
    else:
        mean, (states, errors) = lax.scan(step, mean, (gain, values, starts))
    distances = (_apply(gains.whitener, errors) ** 2).sum(axis=1)
    return mean, Predictions(states, errors, gains.log_normaliser - distances / 2)


# The backward pass. It carries the smoothed mean or covariance of the next step's ξ.


def smooth_means(
    gains: Gains, predictions: Predictions, continues: Array, next_mean: Array
) -> tuple[Array, Array]:
    """Run the smoother for the means.

    Args:
        gains: of each step, or of the steady state.
        predictions: from `filter_means`.
        continues: ``(t,)``, false at the last step of a sequence.
        next_mean: ``(s,)``, the smoothed mean of the ξ that follows the last step.

    Returns:
        The smoothed mean of the first step's ξ, and those of (ξ, x, v, w), ``(t, 3 s + d)``.
    """

    def step(next_mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        future, filtered, continues = inputs
        next_mean = jnp.where(continues, next_mean, 0)
        return filtered + _matvec(future, next_mean), next_mean

    future = gains.whitened_state.future
    filtered = _apply(gains.whitened_state.error, predictions.errors)
    if future.ndim == 2:
        next_filtered = jnp.where(continues[:, None], jnp.vstack([filtered[1:], next_mean]), 0)
        next_means = _linear_recurrence(future, next_filtered[::-1])[::-1]
        first = filtered[0] + _matvec(future, next_means[0])
    else:
        first, next_means = lax.scan(step, next_mean, (future, filtered, continues), reverse=True)

    means = _apply(gains.unknowns.error, predictions.errors)
    means += _apply(gains.unknowns.future, next_means)
    # Of the four unknowns, only x has a mean given the past that is not zero.
    s = len(next_mean)
    return first, means + jnp.pad(predictions.states, [(0, 0), (s, means.shape[1] - 2 * s)])


def smooth_covs(
    gains: Gains, continuing: Array, ending: Array, next_cov: Array
) -> tuple[Array, Array]:
    """Run the smoother for the covariances, summed over sequences that share their gains.

    Args:
        gains: of each step.
        continuing: ``(t,)``, the total weight of the sequences that go on after each step.
        ending: ``(t,)``, the total weight of the sequences that end with each step.
        next_cov: ``(s, s)``, the summed covariance of the ξ that follows the last step.

    Returns:
        The covariance of (ξ, x, v, w) at each step, summed over the sequences that go on, and the
        same summed over those that end.
    """
    # After the end of a sequence nothing is observed, so the next ξ stays standard normal.
    identity = jnp.eye(len(next_cov), dtype=next_cov.dtype)

    def step(next_cov: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        future, rest_cov, continuing, ending = inputs
        next_cov = jnp.where(continuing > 0, next_cov, 0)
        cov = (continuing + ending) * rest_cov + sandwich(future, next_cov + ending * identity)
        return cov, next_cov

    state = gains.whitened_state
    inputs = state.future, _square(state.rest), continuing, ending
    _, next_covs = lax.scan(step, next_cov, inputs, reverse=True)
    of_continuing = covariance(gains.unknowns, continuing[:, None, None], next_covs)
    of_ending = ending[:, None, None] * covariance(gains.unknowns, 1.0, identity)
    return of_continuing, of_ending


def covariance(quantity: Decomposition, weight: Array | float, next_cov: Array) -> Array:
    """Return ``weight`` times a quantity's covariance, given the same for the next step's ξ."""
    return weight * _square(quantity.rest) + sandwich(quantity.future, next_cov)


# Matrix arithmetic.


def sandwich(outer: Array, inner: Array) -> Array:
    """Return ``outer inner outerᵀ``."""
    return linalg.product(linalg.product(outer, inner), outer.mT)


def _linear_recurrence(matrix: Array, inputs: Array) -> Array:
    """Solve xₜ = matrix xₜ₋₁ + inputsₜ from x₀ = 0, ``(t, s)``, in about 3 √t sequential steps.

    The steps are cut into blocks that run side by side. A first run from zero shows what each
    block adds to the state. A run from block to block then gives each block's true starting
    state, and a last run from those states gives the solution.
    """
    t, s = inputs.shape
    length = 2 ** (t.bit_length() // 2)
    blocks = jnp.pad(inputs, [(0, -t % length), (0, 0)]).reshape(-1, length, s).transpose(1, 2, 0)

    def run(matrix: Array, start: Array, inputs: Array) -> tuple[Array, Array]:
        def step(state: Array, added: Array) -> tuple[Array, Array]:
            state = linalg.product(matrix, state) + added
            return state, state

        return lax.scan(step, start, inputs)

    # The power of `matrix` that carries a state across a whole block, by repeated squaring.
    across_block = matrix
    for _ in range(length.bit_length() - 1):
        across_block = numerics.matmul(across_block, across_block)

    zeros = jnp.zeros_like(blocks[0])
    added_by_block, _ = run(matrix, zeros, blocks)
    _, ends = run(across_block, zeros[:, :1], added_by_block.T[..., None])
    _, states = run(matrix, jnp.hstack([zeros[:, :1], ends[:-1, :, 0].T]), blocks)
    return states.transpose(2, 0, 1).reshape(-1, s)[:t]


def _apply(gain: Array, vectors: Array) -> Array:
    """Multiply each step's vector by that step's gain, or by the one steady-state gain."""
    return linalg.product(vectors, gain.T) if gain.ndim == 2 else _matvec(gain, vectors)


def _matvec(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def _square(root: Array) -> Array:
    return numerics.matmul(root, root.mT)
