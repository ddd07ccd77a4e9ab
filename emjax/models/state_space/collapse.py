"""Reduces observations of ``d`` columns to ``s`` values that say the same of the state.

With W the whitener of the observation noise, v = W y - W C x is standard normal. Only the part of
W y that lies in the span of W C depends on the state, so the filter needs only that part. The rest
adds a constant to the log-likelihood.

A missing cell may take any value, so it leaves v undetermined along its own column of W. Projecting
those few columns out of W C and W y deals with a step's missing cells, without factorising the
covariance of its observed ones.

See Jungbacker and Koopman (2015), Likelihood-based dynamic factor analysis for measurement and
forecasting, The Econometrics Journal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import LOG_2PI, chunks, linalg, matmul
from emjax.core.types import Array, Params
from emjax.models.state_space import matrices
from emjax.models.state_space.kalman import Positions, Smoothed, Steps, System
from emjax.models.state_space.statistics import Equation, equations

# Collapsing repays its own work once it removes this many columns.
_FEWEST_COLUMNS_REMOVED = 6
# Collapsing divides the values by the deviation of their noise, where the filter divides them by
# that of the prediction error. So it loses digits if the noise has less than this share of the
# error's variance. The stopping rule allows for rounding errors up to 16 times larger.
_LEAST_NOISE_SHARE = 1 / 256


def smooth_collapsed(
    smooth: Callable[[System, Steps], tuple[Smoothed, Array]],
    params: Params,
    steps: Steps,
    most_missing: int,
    error_precisions: Array,
) -> tuple[Smoothed, Array]:
    """Apply ``smooth``, to collapsed steps if they have enough columns to gain from that.

    Args:
        smooth: a smoother, which also tells whether its result can be trusted.
        params: the parameters.
        steps: the data.
        most_missing: the most cells that a step lacks, other than a step that lacks all.
        error_precisions: ``(d,)``, the diagonal of the prediction error's inverse covariance.

    Returns:
        The results for all the columns, and whether they can be trusted.
    """
    system, (d, s) = System.of(params), params["observation"].shape
    if d - s < _FEWEST_COLUMNS_REMOVED:
        return smooth(system, steps)
    observation = equations(params)["observation"]
    collapsed = _collapse(system, steps, observation, most_missing)
    smoothed, valid = smooth(collapsed.system, collapsed.steps)
    n_missing = jnp.isnan(steps.values).sum(axis=2)
    valid &= ((n_missing <= most_missing) | (n_missing == d)).all()
    noise_precisions = (observation.whitener**2).sum(axis=0)
    valid &= (_LEAST_NOISE_SHARE * noise_precisions <= error_precisions).all()
    return collapsed.expand(smoothed), valid


class Collapsed(NamedTuple):
    """A system and steps with ``s`` columns, and what it takes to return to the ``d`` columns.

    Attributes:
        system: with an observation noise that is standard normal.
        steps: the reduced values. If cells are missing, each step has its own observation matrix.
        whitened: ``(b, t, d)``, W y less its part along the missing cells.
        loadings: the same of (W C)ᵀ, ``(b, t, s, d)``; or ``(s, d)`` if no cell is missing.
        undetermined: ``(d, d)``, the weighted sum of the covariances of v given x.
        log_constants: ``(b, t)``, what each step's log density has beyond that of its ``s`` values.
    """

    system: System
    steps: Steps
    whitened: Array
    loadings: Array
    undetermined: Array
    log_constants: Array

    def expand(self, smoothed: Smoothed) -> Smoothed:
        """Convert the smoother's results for the reduced steps to those for the original ones."""
        s = len(self.system.initial)
        at, covs = Positions.of(s), smoothed.summed_covs[2][:s, :s]
        states = smoothed.means[..., at.state]
        # Given the observations, v is `whitened` - `loadings`ᵀ x, plus its undetermined part.
        if smoothed.state_covs is None or self.loadings.ndim == 2:
            noises = self.whitened - matmul(states, self.loadings)
            cross = -matmul(covs, self.loadings)
            noise_covs = -matmul(self.loadings.T, cross)
        else:
            noises = self.whitened - (states[..., None] * self.loadings).sum(axis=2)
            weighted_covs = (
                self.steps.regression_weights(2)[2][..., None, None] * smoothed.state_covs
            )
            by_step = -linalg.product(weighted_covs, self.loadings)
            cross = by_step.sum(axis=(0, 1))
            noise_covs = -numerics.einsum("btsi,btsj->ij", self.loadings, by_step)
        observation = jnp.block([[covs, cross], [cross.T, noise_covs + self.undetermined]])
        means = smoothed.means[..., : at.state.stop], noises, smoothed.means[..., at.whitened_state]
        return Smoothed(
            smoothed.log_densities + self.log_constants,
            jnp.concatenate(means, axis=2),
            (*smoothed.summed_covs[:2], observation),
        )


def _collapse(system: System, steps: Steps, observation: Equation, most_missing: int) -> Collapsed:
    """Reduce ``steps`` that are each wholly missing, or lack at most ``most_missing`` cells."""
    whitener, (d, s) = observation.whitener, observation.coefficients.shape
    missing = jnp.isnan(steps.values)
    has_values = ~missing.all(axis=2)
    whitened = matmul(jnp.where(missing, 0, steps.values), whitener.T)
    loadings = matmul(whitener, observation.coefficients).T
    log_constants = jnp.log(linalg.diagonal(whitener)).sum() - (d - s) * LOG_2PI / 2
    system = system._replace(observation_root=matrices.identity(s))

    if most_missing == 0:
        matrix, values, distances = _reduce(loadings, lax.collapse(whitened, 0, 2))
        system = system._replace(observation=matrix[..., None])
        undetermined = jnp.zeros_like(whitener)
    else:
        by_step = missing & has_values[..., None], whitened, steps.weights
        found, undetermined = _reduce_each_step(whitener, loadings, most_missing, *by_step)
        loadings, whitened, log_jacobians, (matrix, values, distances) = found
        steps = steps._replace(observation=matrix)
        log_constants += log_jacobians

    values = jnp.where(has_values[..., None], values.reshape(*has_values.shape, s), jnp.nan)
    log_constants = jnp.where(
        has_values, log_constants - distances.reshape(has_values.shape) / 2, 0
    )
    steps = steps._replace(values=values)
    return Collapsed(system, steps, whitened, loadings, undetermined, log_constants)


def _reduce(loadings: Array, whitened: Array) -> tuple[Array, Array, Array]:
    """Express ``loadings (s, d)`` and rows ``whitened (n, d)`` in a basis of the former's span.

    Returns:
        The observation matrix ``(s, s)``, the values ``(n, s)``, and each row's squared distance
        from that span.
    """
    s, d = loadings.shape
    found = matrices.gram_schmidt(jnp.vstack([loadings, whitened])[..., None], s, d)
    coefficients = found.coefficients[..., 0]
    return coefficients[:s].T, coefficients[s:], (found.rest[s:, :, 0] ** 2).sum(axis=1)


_ReducedStep = tuple[Array, Array, Array, tuple[Array, Array, Array]]


def _reduce_each_step(
    whitener: Array, loadings: Array, m: int, missing: Array, whitened: Array, weights: Array
) -> tuple[_ReducedStep, Array]:
    """Project each step's ``missing`` cells, of which it has at most ``m``, out before `_reduce`.

    Returns:
        For each step: its loadings, its whitened values, the log of the integral over its missing
        cells, and the result of `_reduce`. Also `Collapsed.undetermined`.
    """
    (b, t, d), s = missing.shape, len(loadings)

    def of_step(missing: Array, whitened: Array) -> tuple[_ReducedStep, Array]:
        # Row j marks the j-th missing cell, and is empty if there are fewer.
        marks = missing & (jnp.cumsum(missing) == jnp.arange(1, m + 1)[:, None])
        exists = marks.any(axis=1)
        rows = jnp.vstack([whitener.T[marks.argmax(axis=1)], loadings, whitened])
        found = matrices.gram_schmidt(rows[..., None], m, d, exists[:, None])
        norms = matrices.diagonal(found.coefficients[:m])[:, 0]
        log_integral = jnp.where(exists, LOG_2PI / 2 - jnp.log(norms), 0).sum()
        own, values = found.rest[m:-1, :, 0], found.rest[-1:, :, 0]
        return (own, values[0], log_integral, _reduce(own, values)), found.units[..., 0]

    def of_chunk(chunk: list[Array]) -> tuple[_ReducedStep, Array]:
        found, units = jax.vmap(of_step)(*chunk[:2])
        return found, numerics.einsum("nmi,nmj->ij", chunk[2][:, None, None] * units, units)

    count = -(-b * t // chunks.chunk_rows((m + s + 1) * d))
    size = -(-b * t // count)

    def in_chunks(array: Array) -> Array:
        flat = lax.collapse(array, 0, 2)
        return jnp.resize(flat, (count, size, *flat.shape[1:]))

    def by_step(array: Array) -> Array:
        return lax.collapse(array, 0, 2)[: b * t].reshape(b, t, *array.shape[2:])

    # The steps that fill up the last chunk are repeats, which get no weight.
    weights = jnp.pad(weights.ravel(), (0, count * size - b * t)).reshape(count, size)
    found, undetermined = lax.map(of_chunk, [in_chunks(missing), in_chunks(whitened), weights])
    return jax.tree.map(by_step, found), undetermined.sum(axis=0)
