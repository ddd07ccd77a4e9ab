"""The E-step of a state-space model: a stable path for any data, and a fast path.

Both smooth the unknowns (ξ, x, v, w) that `gains` defines. The whitened noises ξ, w and v are the
residuals of the model's three regressions, so their second moments are the statistics.
"""

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.numerics import linalg
from emjax.core.types import Array, Params, Scalar
from emjax.models.state_space import kalman
from emjax.models.state_space.gains import Gains, Positions, compute_gains
from emjax.models.state_space.statistics import Regressions, WhitenedResiduals, equations

# The fast path gives the gains this share of the steps to reach their steady state, so that
# computing them stays a small part of the work. Most models need fewer steps than the lower limit.
# The upper limit bounds the memory that the gains take.
_STEPS_PER_TRANSIENT_STEP = 12
_SHORTEST_TRANSIENT = 128
_LONGEST_TRANSIENT = 2048
# Covariances have converged if they changed by less than eps to this power over the last third of
# their steps. Convergence is geometric, so what is left is then about eps to the power 0.9.
_CONVERGED_POWER = 0.6

_smooth_slots = jax.vmap(kalman.smooth_slot, in_axes=(None, 0, 0))


def stable_path(params: Params, packed: PackedSequences) -> tuple[Regressions, Scalar]:
    """Return the statistics and the log-likelihood of any sequences."""
    (means, covs), log_densities = _smooth_slots(params, packed.steps.values, packed.starts)
    weights = _regression_weights(packed)
    summed_covs = numerics.einsum("cbt,btij->cij", weights, covs)
    log_likelihood = numerics.weigh(packed.step_weights, log_densities).sum()
    return _regressions(params, weights, means, summed_covs), log_likelihood


def noise_estimates(params: Params, packed: PackedSequences) -> list[tuple[Array, Array]]:
    """Return the weights ``(n,)`` and smoothed whitened noises ``(n, k)`` of each regression."""
    smoothed, _ = _smooth_slots(params, packed.steps.values, packed.starts)
    means, at = lax.collapse(smoothed.mean, 0, 2), Positions.of(params)
    noises = at.whitened_state, at.transition_noise, at.observation_noise
    weights = _regression_weights(packed).reshape(3, -1)
    return [(own, means[:, noise]) for own, noise in zip(weights, noises, strict=True)]


def _regression_weights(packed: PackedSequences) -> Array:
    """Return how much each step counts in each of the `Regressions`, ``(3, b, t)``."""
    observed = ~jnp.isnan(packed.steps.values).all(axis=2)
    counted = jnp.stack([packed.starts, kalman.has_successor(packed.starts), observed])
    return packed.step_weights * counted


def _regressions(params: Params, weights: Array, means: Array, summed_covs: Array) -> Regressions:
    """Assemble the statistics from the smoothed distribution of (ξ, x, v, w).

    Args:
        params: the parameters of the E-step.
        weights: ``(3, b, t)``, of each step in each regression.
        means: ``(b, t, k)``, the smoothed means.
        summed_covs: ``(3, k, k)``, the smoothed covariances, summed with each of the ``weights``.
    """
    xi, x, v, w = Positions.of(params)
    counts = weights.sum(axis=(1, 2))
    means = lax.collapse(means, 0, 2)
    weighted = weights.reshape(3, -1, 1) * means
    first, moved, observed = summed_covs + numerics.matmul(weighted.mT, means)

    # Each regression takes Σ w, and the sums of regressor², residual × regressor and residual².
    # At the first step the regressor is 1, and ξ is the whitened residual.
    xi_total = weighted[0, :, xi].sum(axis=0)
    sums = {
        "initial": (counts[0], counts[0].reshape(1, 1), xi_total[:, None], first[xi, xi]),
        "transition": (counts[1], moved[x, x], moved[w, x], moved[w, w]),
        "observation": (counts[2], observed[x, x], observed[v, x], observed[v, v]),
    }
    bases = equations(params)
    return Regressions(**{name: WhitenedResiduals.of(bases[name], *sums[name]) for name in sums})


# The fast path.


def fast_path(params: Params, packed: PackedSequences) -> tuple[Regressions, Scalar]:
    """Do the E-step for slots that each hold one sequence without missing cells.

    The gains are then the same in every slot, and soon the same at every step. They are computed
    once, for a transient of the first steps, and the last of them serve all later steps. The
    log-likelihood is NaN if the gains have not converged by then, or if the data does not qualify.
    """
    values, starts, weights = packed.steps.values, packed.starts, packed.step_weights
    _, t, d = values.shape
    s = len(params["transition"])
    valid = ~jnp.isnan(values).any() & ~(starts & (weights > 0))[:, 1:].any()

    n = _transient_length(t)
    transient = compute_gains(params, jnp.ones((n, d), bool), jnp.arange(n) == 0)
    steady = jax.tree.map(lambda leaf: leaf[-1], transient)
    stages = [(transient, slice(n)), (steady, slice(n, t))] if n < t else [(transient, slice(t))]
    continues = kalman.has_successor(starts)
    means, log_densities = jax.vmap(lambda *slot: _smooth_in_stages(params, stages, *slot))(
        values, starts, continues
    )

    # The covariances do not depend on the values, so they are summed over the slots at once.
    next_cov = jnp.zeros((s, s), values.dtype)
    steady_sums = jnp.zeros((2, 3 * s + d, 3 * s + d), values.dtype)
    if n < t:
        next_cov, steady_sums, converged = _steady_covs(steady, weights[:, n:], continues[:, n:], n)
        valid &= converged & _gains_have_converged(transient)
    continuing = (weights * continues).sum(axis=0)
    ending = (weights * ~continues).sum(axis=0)
    transient_covs = jnp.stack(kalman.smooth_covs(transient, continuing[:n], ending[:n], next_cov))
    of_first = transient_covs[:, 0].sum(axis=0)
    of_continuing, of_ending = transient_covs.sum(axis=1) + steady_sums
    summed_covs = jnp.stack([of_first, of_continuing, of_continuing + of_ending])

    log_likelihood = jnp.where(valid, numerics.weigh(weights, log_densities).sum(), jnp.nan)
    return _regressions(params, _regression_weights(packed), means, summed_covs), log_likelihood


def _transient_length(t: int) -> int:
    """Return for how many of ``t`` steps to compute gains: all, unless that saves over half."""
    n = min(max(t // _STEPS_PER_TRANSIENT_STEP, _SHORTEST_TRANSIENT), _LONGEST_TRANSIENT)
    return n if t > 2 * n else t


def _smooth_in_stages(
    params: Params,
    stages: list[tuple[Gains, slice]],
    values: Array,
    starts: Array,
    continues: Array,
) -> tuple[Array, Array]:
    """Return one slot's smoothed means and log densities. A stage is some gains and their steps."""
    mean, predictions = params["initial_mean"], []
    for gains, steps in stages:
        mean, own = kalman.filter_means(params, gains, values[steps], starts[steps], mean)
        predictions.append(own)

    next_mean, means = jnp.zeros_like(mean), []
    for (gains, steps), own in zip(stages[::-1], predictions[::-1], strict=True):
        next_mean, smoothed = kalman.smooth_means(gains, own, continues[steps], next_mean)
        means.append(smoothed)
    return jnp.concatenate(means[::-1]), jnp.concatenate([own.log_densities for own in predictions])


def _steady_covs(
    steady: Gains, weights: Array, continues: Array, horizon: int
) -> tuple[Array, Array, Array]:
    """Sum the smoothed covariances over steps ``(b, t)`` that all have the gains ``steady``.

    A smoothed covariance then depends only on how many steps follow, and is taken to be constant
    once more than ``horizon`` do. So it is tabulated, and each entry weighted by its steps.

    Returns:
        The summed covariance of the first step's ξ; the two results of `kalman.smooth_covs`, each
        summed over the steps; and whether the table converged within the horizon.
    """

    def step_back(next_cov: Array, _: None) -> tuple[Array, Array]:
        return kalman.covariance(steady.whitened_state, 1.0, next_cov), next_cov

    # table[r] is the covariance of the next ξ at a step that r more steps follow.
    identity = jnp.eye(len(steady.root), dtype=weights.dtype)
    _, table = lax.scan(step_back, identity, length=horizon + 1)
    following = jnp.maximum(continues.sum(axis=1, keepdims=True) - jnp.arange(weights.shape[1]), 0)
    # The many steps beyond the horizon have a sum of their own, since a scatter adds its terms one
    # by one and would lose digits.
    within = jnp.zeros(horizon, weights.dtype).at[following].add(weights, mode="drop")
    counts = jnp.append(within, jnp.where(following >= horizon, weights, 0).sum())

    first_covs = table[jnp.minimum(following[:, 0] + 1, horizon)]
    of_first = numerics.einsum("b,bij->ij", weights[:, 0], first_covs)
    next_covs = numerics.einsum("r,rij->ij", counts[1:], table[1:])
    of_continuing = kalman.covariance(steady.unknowns, counts[1:].sum(), next_covs)
    of_ending = counts[0] * kalman.covariance(steady.unknowns, 1.0, identity)
    return of_first, jnp.stack([of_continuing, of_ending]), _has_converged(table)


def _gains_have_converged(gains: Gains) -> Array:
    """Tell whether the covariances of the state and of the prediction error have converged."""
    d = gains.whitener.shape[-1]
    state_covs = linalg.product(gains.root, gains.root.mT)
    # The error's covariance is tested through the geometric mean of its d standard deviations.
    error_sizes = jnp.exp((gains.log_normaliser - gains.log_normaliser[-1]) / d)
    return _has_converged(state_covs) & _has_converged(error_sizes[:, None, None])


def _has_converged(covs: Array) -> Array:
    """Tell whether covariances ``(t, s, s)``, which converge geometrically, have done so."""
    last, earlier = covs[-1], covs[2 * len(covs) // 3]
    deviations = jnp.sqrt(linalg.diagonal(last))
    tolerance = numerics.epsilon() ** _CONVERGED_POWER * jnp.outer(deviations, deviations)
    return (jnp.abs(last - earlier) <= tolerance).all()
