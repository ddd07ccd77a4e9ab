"""The E-step that a fit tries first. Its log-likelihood is NaN wherever it cannot be trusted."""

import jax.numpy as jnp

from emjax.core.data.packing import PackedSequences
from emjax.core.runtime import device
from emjax.core.types import Params, Scalar
from emjax.models.state_space import degeneracy, segments, steady_state
from emjax.models.state_space.collapse import smooth_collapsed
from emjax.models.state_space.e_step import summarise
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

    def fast(params: Params, packed: PackedSequences) -> tuple[Regressions, Scalar]:
        steps, precisions = Steps.of(params, packed), degeneracy.prediction_errors(params)[1][1]
        smoothed, valid = smooth_collapsed(smooth, params, steps, most_missing, precisions)
        stats, log_likelihood = summarise(params, packed, smoothed)
        return stats, jnp.where(valid, log_likelihood, jnp.nan)

    def plain(params: Params, packed: PackedSequences) -> tuple[Regressions, Scalar]:
        smoothed = segments.smooth_in_sequence(System.of(params), Steps.of(params, packed))
        return summarise(params, packed, smoothed)

    return segments.with_derivatives_of(plain, fast)(params, packed)
