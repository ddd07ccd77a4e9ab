"""The Kalman filter and the Rauch–Tung–Striebel smoother of one lane, given its gains.

Where ``gains`` have no axis of steps, the same ones serve every step. The steps must then have no
gaps, and be the rest of one sequence followed at most by padding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.types import Array, Params, PyTree
from emjax.models.state_space.gains import Gains, Response, compute_gains, parts_of_unknowns


class Filtered(NamedTuple):
    """What the past says of each step.

    Attributes:
        predicted: ``(t, s)``, the state's mean before its observation.
        errors: ``(t, d)``, the observation less its prediction, with zero where it is missing.
        log_densities: ``(t,)``, of the observation.
    """

    predicted: Array
    errors: Array
    log_densities: Array


class Normal(NamedTuple):
    """A normal distribution for each step: ``mean (t, d)`` and ``cov (t, d, d)``."""

    mean: Array
    cov: Array


def filter_means(
    params: Params, gains: Gains, values: Array, starts: Array, mean: Array
) -> tuple[Array, Filtered]:
    """Run forwards from the predicted ``mean``. Also returns the one that follows the last step."""

    def step(mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, PyTree]:
        ahead, value, is_start = inputs
        mean = jnp.where(is_start, params["initial_mean"], mean)
        error = jnp.where(jnp.isnan(value), 0, value - _times(params["observation"], mean))
        return _times(params["transition"], mean) + _times(ahead, error), (mean, error)

    if gains.ahead.ndim == 2:
        closed_loop = params["transition"] - linalg.product(gains.ahead, params["observation"])
        means = _recur(closed_loop, jnp.vstack([mean, _apply(gains.ahead, values)]))
        mean, predicted = means[-1], means[:-1]
        errors = values - _apply(params["observation"], predicted)
    else:
        mean, (predicted, errors) = lax.scan(step, mean, (gains.ahead, values, starts))
    distances = (_apply(gains.whitener, errors) ** 2).sum(axis=1)
    return mean, Filtered(predicted, errors, gains.log_peak - distances / 2)


def smooth_means(
    gains: Gains, filtered: Filtered, continues: Array, after: Array
) -> tuple[Array, Array]:
    """Run backwards from ``after``, the mean of the ξ that follows the last step.

    Returns the first step's ξ and the means of (ξ, x, v, w), ``(t, 3 s + d)``. ``continues (t,)``
    is false at the end of a sequence.
    """

    def step(after: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        future, present, is_linked = inputs
        after = jnp.where(is_linked, after, 0)
        return present + _times(future, after), after

    present = _apply(gains.standard.error, filtered.errors)
    if (future := gains.standard.future).ndim == 2:
        later = jnp.where(continues[:, None], jnp.vstack([present[1:], after]), 0)
        afters = _recur(future, later[::-1])[::-1]
        first = present[0] + _times(future, afters[0])
    else:
        first, afters = lax.scan(step, after, (future, present, continues), reverse=True)
    moves = _apply(gains.unknowns.error, filtered.errors) + _apply(gains.unknowns.future, afters)
    s = len(after)
    return first, moves + jnp.pad(filtered.predicted, [(0, 0), (s, moves.shape[1] - 2 * s)])


def smooth_covs(gains: Gains, linked: Array, ending: Array, after: Array) -> tuple[Array, Array]:
    """Covariances of (ξ, x, v, w), ``(t, k, k)``, summed over sequences that share their gains.

    Args:
        gains: for each step.
        linked: ``(t,)``, the weight of the sequences that go on after each step.
        ending: ``(t,)``, the weight of those that end with it.
        after: the summed covariance of the ξ that follows the last step.

    Returns:
        The sum over the sequences that go on, and that over the ones that end.
    """
    identity = jnp.eye(len(after), dtype=after.dtype)

    def step(after: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        future, rest, linked, ending = inputs
        after = jnp.where(linked > 0, after, 0)
        return (linked + ending) * rest + sandwich(future, after + ending * identity), after

    inputs = gains.standard.future, _square(gains.standard.rest), linked, ending
    afters = lax.scan(step, after, inputs, reverse=True)[1]
    last = ending[:, None, None] * covariance(gains.unknowns, 1.0, identity)
    return covariance(gains.unknowns, linked[:, None, None], afters), last


def covariance(response: Response, weight: Array | float, after: Array) -> Array:
    """A quantity's covariance times ``weight``, given that of the next ξ times ``weight``."""
    return weight * _square(response.rest) + sandwich(response.future, after)


def sandwich(outer: Array, inner: Array) -> Array:
    """``outer inner outerᵀ``."""
    return linalg.product(linalg.product(outer, inner), linalg.transpose(outer))


def filter_lane(params: Params, values: Array, starts: Array) -> Normal:
    """The state given the observations up to its own."""
    gains, filtered = _filter(params, values, starts)
    s, x = len(params["transition"]), parts_of_unknowns(params)[1]
    state = Response(*(part[:, x] for part in gains.unknowns))
    mean = filtered.predicted + _apply(state.error, filtered.errors)
    return Normal(mean, covariance(state, 1.0, jnp.eye(s, dtype=mean.dtype)))


def smooth_lane(params: Params, values: Array, starts: Array) -> tuple[Normal, Array]:
    """The distribution of (ξ, x, v, w) given all observations, and each step's log density."""
    gains, filtered = _filter(params, values, starts)
    linked = continues(starts)
    means = smooth_means(gains, filtered, linked, jnp.zeros_like(params["initial_mean"]))[1]
    weights = linked.astype(means.dtype)
    going_on, ending = smooth_covs(gains, weights, 1 - weights, jnp.zeros_like(gains.root[0]))
    return Normal(means, going_on + ending), filtered.log_densities


def continues(starts: Array) -> Array:
    """Which steps ``(..., t)`` have a successor in their own sequence."""
    return ~jnp.roll(starts, -1, axis=-1)


def _filter(params: Params, values: Array, starts: Array) -> tuple[Gains, Filtered]:
    gains = compute_gains(params, ~jnp.isnan(values), starts)
    return gains, filter_means(params, gains, values, starts, params["initial_mean"])[1]


def _recur(matrix: Array, inputs: Array) -> Array:
    """The solution of xₜ = matrix xₜ₋₁ + inputsₜ from rest, ``(t, s)``, in about 3 √t steps.

    Blocks of steps run side by side: first from rest, which shows what each adds to the state that
    the next one starts from, and then from those states.
    """
    t, s = inputs.shape
    length = 2 ** (t.bit_length() // 2)
    blocks = jnp.pad(inputs, [(0, -t % length), (0, 0)]).reshape(-1, length, s).transpose(1, 2, 0)

    def run(matrix: Array, start: Array, inputs: Array) -> tuple[Array, Array]:
        return lax.scan(lambda x, push: (linalg.product(matrix, x) + push,) * 2, start, inputs)

    rest, across = jnp.zeros_like(blocks[0]), matrix
    for _ in range(length.bit_length() - 1):
        across = numerics.matmul(across, across)
    ends = run(across, rest[:, :1], run(matrix, rest, blocks)[0].T[..., None])[1]
    starts = jnp.hstack([rest[:, :1], ends[:-1, :, 0].T])
    return run(matrix, starts, blocks)[1].transpose(2, 0, 1).reshape(-1, s)[:t]


def _apply(gain: Array, vectors: Array) -> Array:
    return linalg.product(vectors, gain.T) if gain.ndim == 2 else _times(gain, vectors)


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def _square(root: Array) -> Array:
    return numerics.matmul(root, linalg.transpose(root))
