"""The E-step that a fit tries first. Its log-likelihood is NaN wherever it cannot be trusted."""

import jax.numpy as jnp

from emjax.core.data.packing import PackedSequences
from emjax.core.runtime import device
from emjax.core.types import Params, Scalar
from emjax.models.state_space import degeneracy, segments, steady_state
from emjax.models.state_space.collapse import smooth_collapsed
from emjax.models.state_space.e_step import steps_of, summarise
from emjax.models.state_space.kalman import Steps, System
from emjax.models.state_space.statistics import Regressions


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
        error_precisions = degeneracy.prediction_errors(params)[1][1]
        smoothed, valid = smooth_collapsed(smooth, params, steps, most_missing, error_precisions)
        stats, log_likelihood = summarise(params, steps, smoothed)
        return stats, jnp.where(valid, log_likelihood, jnp.nan)

    def plain(params: Params, steps: Steps) -> tuple[Regressions, Scalar]:
        return summarise(params, steps, segments.smooth_in_sequence(System.of(params), steps))

    return segments.with_derivatives_of(plain, fast)(params, steps_of(packed))
