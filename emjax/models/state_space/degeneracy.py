"""What goes wrong as a state-space model's covariances become singular.

The likelihood may then have no maximum, or have it on a boundary. It also loses digits, because a
small prediction error is the difference of two much larger values.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.packing import PackedSequences
from emjax.core.errors import USE_FLOAT64, Flaw
from emjax.core.numerics import linalg, matmul
from emjax.core.runtime import device
from emjax.core.types import Array, Fixed, HostArray, Params, Scalar
from emjax.models.state_space import segments
from emjax.models.state_space.collapse import smooth_collapsed
from emjax.models.state_space.e_step import noise_estimates
from emjax.models.state_space.kalman import Smoothed, Steps, System
from emjax.models.state_space.statistics import sandwich

PREDICTABLE = Flaw(
    "a column, or a combination of columns, is predicted without error, as when it is constant, "
    "repeats another, or has too few steps for the size of the state",
    "Leave such a column out, use a smaller state_dim, or fix observation_cov. If the noise is "
    f"real but tiny beside the values, {USE_FLOAT64}",
)
EXACT_START = Flaw(
    "the first step is fitted almost without error, which can raise the likelihood without bound",
    "Fix initial_cov at a value that allows for the spread of the state",
    fatal=False,
)
BOUNDARIES = {
    name: Flaw(
        f"{name} is on a boundary: the likelihood is highest with no {noise} in some direction",
        f"The fit stands, but standard errors do not hold for {name}. To rule this out, fix it",
        fatal=False,
    )
    for name, noise in (
        ("initial_cov", "spread of the first states"),
        ("transition_cov", "state noise"),
        ("observation_cov", "observation noise"),
    )
}

# The first step counts as fitted exactly if a column's prediction error there has less than this
# share of the variance that it has at later steps. Ordinarily the first error is the larger.
_EXACT_START_SHARE = 1e-3
# A noise counts as zero if its smoothed, whitened values have a sum of squares under this. That sum
# is the degrees of freedom that the noise takes up, and about twice the nats that depend on it.
_NEGLIGIBLE_NOISE = 0.02
# Most noises are far from zero, as the first steps of a long sequence already show. It takes this
# many steps, and two more for each column, with a sum of squares this many times the limit.
_PREVIEW_STEPS = 64
_PREVIEW_MARGIN = 10
# A CPU looks at those first if they are under this share of all, which repays compiling them too.
_LARGEST_PREVIEW_SHARE = 1 / 4


def flaws(
    params: Params, packed: PackedSequences, fixed: Fixed, most_missing: int
) -> dict[Flaw, Array]:
    """Test whether the likelihood is unbounded and, if not, which covariances are on a boundary."""
    eps = numerics.epsilon()
    covs, precisions = prediction_errors(params)
    # The variance of each column's prediction error, given the errors of the other columns.
    first_variance, later_variance = 1 / precisions
    mean_square = _sum_of_squares(params, packed, True) / packed.step_weights.sum()
    # That variance is lost if it is within the rounding of the covariance or of the values.
    resolved = later_variance > 32 * eps * linalg.diagonal(covs[1]) + (4 * eps) ** 2 * mean_square

    free = {name: ~parameters.is_fixed(fixed, name, params[name]) for name in BOUNDARIES}
    has_free_noise = free["observation_cov"].any(axis=1)
    predictable = (~resolved & has_free_noise).any()
    exact_start = ((first_variance < _EXACT_START_SHARE * later_variance) & has_free_noise).any()
    exact_start &= free["initial_cov"].any()

    found = {PREDICTABLE: predictable, EXACT_START: exact_start}
    vanishing = _vanishing_noises(
        params, Steps.of(params, packed), free, rounding(params, packed), most_missing
    )
    for flaw, vanishes in zip(BOUNDARIES.values(), vanishing, strict=True):
        found[flaw] = vanishes & ~predictable & ~exact_start
    return found


@jax.jit  # A fit calls this in several places, and it is then traced only once.
def rounding(params: Params, packed: PackedSequences) -> Scalar:
    """Estimate the rounding error of the log-likelihood, in nats."""
    eps = numerics.epsilon()
    _, precisions = prediction_errors(params)

    # A prediction error is a difference of values, and keeps only their absolute precision.
    squares = jnp.stack([_sum_of_squares(params, packed, own) for own in (packed.starts, True)])
    squared_error = eps**2 * (precisions * squares).sum()
    of_errors = 2 * jnp.sqrt(squared_error) + squared_error

    # The first error's variance is a sum whose terms cancel if the covariances are singular.
    sizes = jnp.abs(params["observation"])
    terms = (matmul(sizes, jnp.abs(params["initial_cov"])) * sizes).sum(axis=1)
    terms += linalg.diagonal(params["observation_cov"])
    of_first_variance = len(params["transition"]) * eps * (precisions[0] * terms).sum()
    n_sequences = (packed.step_weights * packed.starts).sum()
    return of_errors + n_sequences * of_first_variance


def _vanishing_noises(
    params: Params, steps: Steps, free: dict[str, HostArray], nats: Scalar, most_missing: int
) -> Array:
    """Tell which of the three noises are zero in some direction, as far as the data can show.

    Args:
        params: the parameters.
        steps: the data.
        free: which entries of each covariance are free. Only those are tested.
        nats: the rounding error of the log-likelihood, which keeps a fit from getting any nearer.
        most_missing: the most cells that a step lacks, other than a step that lacks all.
    """
    limits, avoidable = [], []
    for weights, own in zip(steps.regression_weights(2), free.values(), strict=True):
        k = own.sum(axis=1).max()  # The size of the largest free block.
        limits.append(_NEGLIGIBLE_NOISE + 4 * nats + 16 * k * numerics.epsilon() * weights.sum())
        # So few rows always give a singular estimate, as one sequence does for initial_cov.
        avoidable.append((weights > 0).sum() > k)

    def are_small(steps: Steps, smoothed: Smoothed, margin: float) -> Array:
        estimates = zip(
            noise_estimates(params, steps, smoothed), free.values(), limits, strict=True
        )
        squares = [
            jnp.where(
                own,
                matmul(weights * noises.T, noises) - margin * limit * np.eye(len(own)),
                np.eye(len(own)),
            )
            for (weights, noises), own, limit in estimates
        ]
        # A factorisation succeeds only if every eigenvalue is positive.
        small = [~jnp.isfinite(linalg.whiten(own)[1]) & jnp.isfinite(own).all() for own in squares]
        return jnp.stack(small) & jnp.stack(avoidable)

    def test_all_steps() -> Array:
        return are_small(steps, segments.smooth(System.of(params), steps), 1)

    def in_sequence(system: System, steps: Steps) -> tuple[Smoothed, Array]:
        return segments.smooth_in_sequence(system, steps), jnp.array(True)

    _, t, d = steps.values.shape
    n = _PREVIEW_STEPS + 2 * d
    if not device.is_cpu() or n > _LARGEST_PREVIEW_SHARE * t:
        return test_all_steps()
    first, precisions = (
        jax.tree.map(lambda leaf: leaf[:, :n], steps),
        prediction_errors(params)[1][1],
    )
    smoothed, valid = smooth_collapsed(in_sequence, params, first, most_missing, precisions)
    suspected = are_small(first, smoothed, _PREVIEW_MARGIN) | ~valid
    return suspected & lax.cond(numerics.anywhere(suspected), test_all_steps, lambda: suspected)


@jax.jit  # The fast path and `rounding` both call this, and it is then traced only once.
def prediction_errors(params: Params) -> tuple[Array, Array]:
    """Return the covariance of the first prediction error, and a lower bound for later ones.

    Noise may take as many steps to reach an observation as the state has entries, as it does from a
    velocity to a position. So the bound comes from filtering that long from a known state. This
    filter is in Joseph's form, which compiles much faster than the square-root form of `kalman`.

    Returns:
        The two covariances ``(2, d, d)``, and the diagonals of their inverses ``(2, d)``.
    """
    transition, observation = params["transition"], params["observation"]

    def step(state_cov: Array, is_first: Array) -> tuple[Array, tuple[Array, Array]]:
        cov = sandwich(observation, state_cov) + params["observation_cov"]
        whitener, _ = linalg.whiten(cov)
        cross = matmul(matmul(transition, state_cov), observation.T)
        gain = matmul(matmul(cross, whitener.T), whitener)
        # Joseph's form gives a valid covariance for any gain, so zero can replace one that failed.
        gain = jnp.where(jnp.isfinite(gain).all(), gain, 0)
        carried = sandwich(transition - matmul(gain, observation), state_cov)
        carried += sandwich(gain, params["observation_cov"])
        # The first step serves only for its own result. The rest begin from a known state.
        next_cov = jnp.where(is_first, 0, carried) + params["transition_cov"]
        return next_cov, (cov, (whitener**2).sum(axis=0))

    s = len(transition)
    covs, precisions = lax.scan(step, params["initial_cov"], jnp.arange(s + 1) == 0)[1]
    return covs[::s], precisions[::s]


def _sum_of_squares(params: Params, packed: PackedSequences, counted: Array | bool) -> Array:
    """Return each column's weighted sum of squares ``(d,)`` over the ``counted`` steps.

    It includes the covariates' effects, which are subtracted from the values and may be far larger.
    """
    rows, weights = packed.steps, (packed.step_weights * counted)[..., None]
    squares = jnp.nan_to_num(rows.values) ** 2
    if rows.covariates is not None:
        squares += matmul(rows.covariates**2, params["observation_coef"].T ** 2)
    return (weights * squares).sum(axis=(0, 1))
