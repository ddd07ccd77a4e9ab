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
    return summarise(params, packed, segments.smooth(System.of(params), Steps.of(params, packed)))


def noise_estimates(params: Params, steps: Steps, smoothed: Smoothed) -> list[tuple[Array, Array]]:
    """Return the weights ``(n,)`` and smoothed whitened noises ``(n, k)`` of each regression."""
    means = lax.collapse(smoothed.means, 0, 2)
    at = Positions.of(len(params["transition"]))
    noises = at.whitened_state, at.transition_noise, at.observation_noise
    pairs = zip(steps.regression_weights(2), noises, strict=True)
    return [(weights.ravel(), means[:, noise]) for weights, noise in pairs]


def summarise(
    params: Params, packed: PackedSequences, smoothed: Smoothed
) -> tuple[Regressions, Scalar]:
    """Sum the smoothed moments into the statistics, and the densities into the log-likelihood."""
    at, bases = Positions.of(len(params["transition"])), equations(params)
    weights, means, rows = (
        Steps.of(params, packed).regression_weights(2),
        smoothed.means,
        packed.steps,
    )
    states, (first_cov, moved_cov, seen_cov) = means[..., at.state], smoothed.summed_covs
    s = states.shape[2]
    # The transition out of a step takes the inputs of the step that it enters.
    entered = (
        None if rows.latent_covariates is None else jnp.roll(rows.latent_covariates, -1, axis=1)
    )

    def regression(
        name: str, weights: Array, noises: Array, regressors: list[Array | None], cov: Array
    ) -> WhitenedResiduals:
        """``cov`` is that of the noises and the state, summed. Other regressors are known."""
        columns = jnp.concatenate([noises, *(own for own in regressors if own is not None)], axis=2)
        moments = numerics.einsum("bti,btj->ij", weights[..., None] * columns, columns)
        moments += jnp.pad(cov, (0, len(moments) - len(cov)))
        k = noises.shape[2]
        gram, cross, squares = moments[k:, k:], moments[:k, k:], moments[:k, :k]
        return WhitenedResiduals.of(bases[name], weights.sum(), gram, cross, squares)

    xi, w, v = (
        means[..., own] for own in (at.whitened_state, at.transition_noise, at.observation_noise)
    )
    stats = Regressions(
        regression("initial", weights[0], xi, [jnp.ones_like(xi[..., :1])], first_cov),
        regression("transition", weights[1], w, [states, entered], moved_cov),
        # Rolling turns the order (x, v) into (v, x).
        regression(
            "observation", weights[2], v, [states, rows.covariates], jnp.roll(seen_cov, -s, (0, 1))
        ),
    )
    return stats, numerics.weigh(packed.step_weights, smoothed.log_densities).sum()
