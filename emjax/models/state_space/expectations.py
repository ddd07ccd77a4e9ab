"""The E-step of a state-space model, in general and where all sequences share their gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.numerics import linalg
from emjax.core.types import Array, Params, Scalar
from emjax.models.state_space import kalman
from emjax.models.state_space.gains import Gains, compute_gains, parts_of_unknowns
from emjax.models.state_space.whitened import WhitenedResiduals

# How long the gains are given to settle: a share of the steps, between two bounds.
_HEAD_SHARE, _SHORTEST_HEAD, _LONGEST_HEAD = 12, 128, 2048


class Regressions(NamedTuple):
    """The first state on a constant, each state on the last, each observation on its state."""

    initial: WhitenedResiduals
    transition: WhitenedResiduals
    observation: WhitenedResiduals


def general(params: Params, lanes: PackedSequences) -> tuple[Regressions, Scalar]:
    """The statistics and the log-likelihood of any sequences."""
    smooth = jax.vmap(kalman.smooth_lane, in_axes=(None, 0, 0))
    (means, covs), log_densities = smooth(params, lanes.steps.values, lanes.starts)
    weights = _weights(lanes)
    spreads = numerics.einsum("cbt,btij->cij", weights, covs)
    log_likelihood = numerics.weigh(lanes.step_weights, log_densities).sum()
    return _regressions(params, weights, means, spreads), log_likelihood


def shared(params: Params, lanes: PackedSequences) -> tuple[Regressions, Scalar]:
    """The same, for lanes that each hold one sequence without gaps.

    The gains are then the same in every lane, and soon the same at every step. They are computed
    for a head of the steps, and the last of them serve the tail. The log-likelihood is NaN if they
    have not settled by then.
    """
    values, starts, weights = lanes.steps.values, lanes.starts, lanes.step_weights
    (_, t, d), s = values.shape, len(params["transition"])
    h = min(max(t // _HEAD_SHARE, _SHORTEST_HEAD), _LONGEST_HEAD)
    h = h if t > 2 * h else t
    gains = compute_gains(params, jnp.ones((h, d), bool), jnp.arange(h) == 0)
    steady = jax.tree.map(lambda leaf: leaf[-1], gains)
    stretches = [(gains, slice(h))] + [(steady, slice(h, t))] * (h < t)
    continues = kalman.continues(starts)

    def lane(values: Array, starts: Array, continues: Array) -> tuple[Array, Array]:
        means: list[Array] = []
        mean, after, passes = params["initial_mean"], jnp.zeros(s, values.dtype), []
        for own, steps in stretches:
            mean, filtered = kalman.filter_means(params, own, values[steps], starts[steps], mean)
            passes.append(filtered)
        for (own, steps), filtered in zip(stretches[::-1], passes[::-1], strict=True):
            after, part = kalman.smooth_means(own, filtered, continues[steps], after)
            means.insert(0, part)
        return jnp.concatenate(means), jnp.concatenate([part.log_densities for part in passes])

    means, log_densities = jax.vmap(lane)(values, starts, continues)
    linked, ending = (weights * continues).sum(axis=0), (weights * ~continues).sum(axis=0)
    after, trusted = jnp.zeros((s, s), values.dtype), ~jnp.isnan(values).any()
    trusted &= ~(starts & (weights > 0))[:, 1:].any()
    tail = jnp.zeros((2, 3 * s + d, 3 * s + d), values.dtype)
    if h < t:
        after, tail, settled = _tail_covs(steady, weights[:, h:], continues[:, h:], h)
        roots = gains.root
        trusted &= settled & _has_settled(linalg.product(roots, linalg.transpose(roots)))
        trusted &= _has_settled(jnp.exp(gains.log_peak - steady.log_peak)[:, None, None] ** (1 / d))
    head = jnp.stack(kalman.smooth_covs(gains, linked[:h], ending[:h], after))
    going_on, last = head.sum(axis=1) + tail
    spreads = jnp.stack([head[:, 0].sum(axis=0), going_on, going_on + last])
    log_likelihood = jnp.where(trusted, numerics.weigh(weights, log_densities).sum(), jnp.nan)
    return _regressions(params, _weights(lanes), means, spreads), log_likelihood


def noise_estimates(params: Params, lanes: PackedSequences) -> list[tuple[Array, Array]]:
    """The weights ``(n,)`` and smoothed whitened noises ``(n, k)`` of each of `Regressions`."""
    smooth = jax.vmap(kalman.smooth_lane, in_axes=(None, 0, 0))
    means = lax.collapse(smooth(params, lanes.steps.values, lanes.starts)[0].mean, 0, 2)
    standard, _, v, w = parts_of_unknowns(params)
    noises = means[:, standard], means[:, w], means[:, v]
    return list(zip(_weights(lanes).reshape(3, -1), noises, strict=True))


def _tail_covs(
    steady: Gains, weights: Array, continues: Array, horizon: int
) -> tuple[Array, Array, Array]:
    """Sums of covariances over steps ``(b, t)`` that all have the gains ``steady``.

    A smoothed covariance then depends only on how many steps follow, up to some ``horizon``.
    Returns the sum for the first step's ξ, the two totals of `kalman.smooth_covs`, and whether the
    horizon was far enough.
    """

    def earlier(after: Array, _: None) -> tuple[Array, Array]:
        return kalman.covariance(steady.standard, 1.0, after), after

    identity = jnp.eye(len(steady.root), dtype=weights.dtype)
    table = lax.scan(earlier, identity, length=horizon + 1)[1]
    following = jnp.maximum(continues.sum(axis=1, keepdims=True) - jnp.arange(weights.shape[1]), 0)
    # The many steps beyond the horizon are summed apart, since adding one by one loses digits.
    near = jnp.zeros(horizon, weights.dtype).at[following].add(weights, mode="drop")
    counts = jnp.append(near, jnp.where(following >= horizon, weights, 0).sum())
    first = table[jnp.minimum(following[:, 0] + 1, horizon)]
    afters = numerics.einsum("r,rij->ij", counts[1:], table[1:])
    going_on = kalman.covariance(steady.unknowns, counts[1:].sum(), afters)
    last = counts[0] * kalman.covariance(steady.unknowns, 1.0, identity)
    totals = jnp.stack([going_on, last])
    return numerics.einsum("b,bij->ij", weights[:, 0], first), totals, _has_settled(table)


def _has_settled(covs: Array) -> Array:
    """Whether covariances ``(t, s, s)`` that converge geometrically have done so to rounding."""
    last, earlier = covs[-1], covs[2 * len(covs) // 3]
    spread = jnp.sqrt(linalg.diagonal(last))
    tolerance = numerics.epsilon() ** 0.6 * jnp.outer(spread, spread)
    return (jnp.abs(last - earlier) <= tolerance).all()


def _weights(lanes: PackedSequences) -> Array:
    """How much each step counts in each of the `Regressions`, ``(3, b, t)``."""
    observed = ~jnp.isnan(lanes.steps.values).all(axis=2)
    return lanes.step_weights * jnp.stack([lanes.starts, kalman.continues(lanes.starts), observed])


def _regressions(params: Params, weights: Array, means: Array, spreads: Array) -> Regressions:
    """From the means of (ξ, x, v, w), ``(b, t, k)``, and three weighted sums of its covariance."""
    standard, x, v, w = parts_of_unknowns(params)
    counts, means = weights.sum(axis=(1, 2)), means.reshape(-1, means.shape[-1])
    weighted = weights.reshape(3, -1, 1) * means
    first, moves, looks = spreads + numerics.matmul(linalg.transpose(weighted), means)

    def regression(name: str, count: Scalar, sums: Array, noise: slice) -> WhitenedResiduals:
        moments = sums[x, x], sums[noise, x], sums[noise, noise]
        return WhitenedResiduals.of(params[name], params[f"{name}_cov"], count, moments)

    # At the first step ξ is the whitened residual of the state, and the regressor is 1.
    total = weighted[0, :, standard].sum(axis=0)
    moments = counts[0].reshape(1, 1), total[:, None], first[standard, standard]
    mean, cov = params["initial_mean"][:, None], params["initial_cov"]
    return Regressions(
        WhitenedResiduals.of(mean, cov, counts[0], moments),
        regression("transition", counts[1], moves, w),
        regression("observation", counts[2], looks, v),
    )
