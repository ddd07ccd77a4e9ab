"""The E-step of a state-space model.

It smooths the unknowns (w, x, v, ξ) that `kalman` defines. The whitened noises ξ, w and v are the
residuals of the model's three regressions, so their second moments are the statistics.
"""

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.types import Array, Params, Scalar
from emjax.models.state_space import segments
from emjax.models.state_space.kalman import Positions, Smoothed, Steps, System
from emjax.models.state_space.statistics import Regressions, WhitenedResiduals, equations


def stable_path(params: Params, packed: PackedSequences) -> tuple[Regressions, Scalar]:
    """Return the statistics and the log-likelihood of any sequences."""
    steps = steps_of(packed)
    return summarise(params, steps, segments.smooth(System.of(params), steps))


def noise_estimates(params: Params, steps: Steps, smoothed: Smoothed) -> list[tuple[Array, Array]]:
    """Return the weights ``(n,)`` and smoothed whitened noises ``(n, k)`` of each regression."""
    means = lax.collapse(smoothed.means, 0, 2)
    at = Positions.of(len(params["transition"]))
    noises = at.whitened_state, at.transition_noise, at.observation_noise
    pairs = zip(steps.regression_weights(2), noises, strict=True)
    return [(weights.ravel(), means[:, noise]) for weights, noise in pairs]


def steps_of(packed: PackedSequences) -> Steps:
    """Return the prepared data as the filter takes it."""
    return Steps.of(packed.steps.values, packed.starts, packed.step_weights)


def summarise(params: Params, steps: Steps, smoothed: Smoothed) -> tuple[Regressions, Scalar]:
    """Sum the smoothed moments into the statistics, and the densities into the log-likelihood."""
    s = len(params["transition"])
    at, means = Positions.of(s), lax.collapse(smoothed.means, 0, 2)
    weights = [own.reshape(-1, 1) for own in steps.regression_weights(2)]
    first, moved, observed = (
        covs + numerics.matmul((weight * means[:, own]).T, means[:, own])
        for covs, weight, own in zip(smoothed.summed_covs, weights, at.of_regressions, strict=True)
    )
    counts = [own.sum() for own in weights]

    # Each regression takes Σ w, and the sums of regressor², residual × regressor and residual².
    # At the first step the regressor is 1, and ξ is the whitened residual.
    xi_total = (weights[0] * means[:, at.whitened_state]).sum(axis=0)
    sums = {
        "initial": (counts[0], jnp.reshape(counts[0], (1, 1)), xi_total[:, None], first),
        "transition": (counts[1], moved[s:, s:], moved[:s, s:], moved[:s, :s]),
        "observation": (counts[2], observed[:s, :s], observed[s:, :s], observed[s:, s:]),
    }
    bases = equations(params)
    stats = Regressions(**{name: WhitenedResiduals.of(bases[name], *sums[name]) for name in sums})
    return stats, numerics.weigh(steps.weights, smoothed.log_densities).sum()
