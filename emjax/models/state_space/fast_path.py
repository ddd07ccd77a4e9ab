"""The E-step that a fit tries first. Its log-likelihood is NaN wherever it cannot be trusted."""

import jax.numpy as jnp

from emjax.core.data.packing import PackedSequences
from emjax.core.runtime import device
from emjax.core.types import Array, Params, Scalar
from emjax.models.state_space import degeneracy, segments, steady_state
from emjax.models.state_space.collapse import collapse
from emjax.models.state_space.e_step import steps_of, summarise
from emjax.models.state_space.kalman import Steps, System
from emjax.models.state_space.statistics import Equation, Regressions, equations

# Collapsing repays its own work once it removes this many columns.
_FEWEST_COLUMNS_REMOVED = 6
# Collapsing divides the values by the deviation of their noise, where the filter divides them by
# that of the prediction error. So it loses digits if the noise has less than this share of the
# error's variance. The stopping rule allows for rounding errors up to 16 times larger.
_LEAST_NOISE_SHARE = 1 / 256


def fast_path(
    params: Params, packed: PackedSequences, *, regular: bool, most_missing: int
) -> tuple[Regressions, Scalar]:
    """Return the statistics and the log-likelihood.

    Args:
        params: the parameters.
        packed: the data.
        regular: whether each slot holds one sequence, without missing cells.
        most_missing: the most cells that a step lacks, other than a step that lacks all.
    """
    # An accelerator would spend a few kernel launches on each step of the transient.
    smooth = steady_state.smooth if regular and device.is_cpu() else segments.smooth_in_segments

    def fast(params: Params, steps: Steps) -> tuple[Regressions, Scalar]:
        system, (d, s) = System.of(params), params["observation"].shape
        if d - s < _FEWEST_COLUMNS_REMOVED:
            smoothed, valid = smooth(system, steps)
        else:
            observation = equations(params)["observation"]
            collapsed = collapse(system, steps, observation, most_missing)
            smoothed, valid = smooth(collapsed.system, collapsed.steps)
            smoothed = collapsed.expand(smoothed)
            n_missing = jnp.isnan(steps.values).sum(axis=2)
            valid &= ((n_missing <= most_missing) | (n_missing == d)).all()
            valid &= _has_enough_noise(params, observation)
        stats, log_likelihood = summarise(params, steps, smoothed)
        return stats, jnp.where(valid, log_likelihood, jnp.nan)

    def plain(params: Params, steps: Steps) -> tuple[Regressions, Scalar]:
        return summarise(params, steps, segments.smooth_in_sequence(System.of(params), steps))

    return segments.with_derivatives_of(plain, fast)(params, steps_of(packed))


def _has_enough_noise(params: Params, observation: Equation) -> Array:
    noise_precisions = (observation.whitener**2).sum(axis=0)
    error_precisions = degeneracy.prediction_errors(params)[1][1]
    return (_LEAST_NOISE_SHARE * noise_precisions <= error_precisions).all()
