"""What goes wrong as a state-space model's covariances become singular.

The likelihood may then have no maximum, or have it on a boundary. It also loses digits, because a
small prediction error is the difference of two much larger values.
"""

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.packing import PackedSequences
from emjax.core.errors import USE_FLOAT64, Flaw
from emjax.core.numerics import linalg, matmul
from emjax.core.types import Array, Fixed, Params, Scalar
from emjax.models.state_space.e_step import noise_estimates
from emjax.models.state_space.kalman import sandwich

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


def flaws(params: Params, packed: PackedSequences, fixed: Fixed) -> dict[Flaw, Array]:
    """Test whether the likelihood is unbounded and, if not, which covariances are on a boundary."""
    eps = numerics.epsilon()
    covs, precisions = _prediction_errors(params)
    # The variance of each column's prediction error, given the errors of the other columns.
    first_variance, later_variance = 1 / precisions
    mean_square = _sum_of_squares(packed) / packed.step_weights.sum()
    # That variance is lost if it is within the rounding of the covariance or of the values.
    resolved = later_variance > 32 * eps * linalg.diagonal(covs[1]) + (4 * eps) ** 2 * mean_square

    is_free = {name: ~parameters.is_fixed(fixed, name, params[name]).any() for name in BOUNDARIES}
    predictable = ~resolved.all() & is_free["observation_cov"]
    exact_start = (first_variance < _EXACT_START_SHARE * later_variance).any()
    exact_start &= is_free["observation_cov"] & is_free["initial_cov"]

    found = {PREDICTABLE: predictable, EXACT_START: exact_start}
    has_maximum = ~predictable & ~exact_start
    nats = rounding(params, packed)
    for name, (weights, noises) in zip(BOUNDARIES, noise_estimates(params, packed), strict=True):
        found[BOUNDARIES[name]] = _vanishes(weights, noises, nats) & is_free[name] & has_maximum
    return found


@jax.jit  # A fit calls this in several places, and it is then traced only once.
def rounding(params: Params, packed: PackedSequences) -> Scalar:
    """Estimate the rounding error of the log-likelihood, in nats."""
    eps = numerics.epsilon()
    _, precisions = _prediction_errors(params)

    # A prediction error is a difference of values, and keeps only their absolute precision.
    squares = jnp.stack([_sum_of_squares(packed, packed.starts), _sum_of_squares(packed)])
    squared_error = eps**2 * (precisions * squares).sum()
    of_errors = 2 * jnp.sqrt(squared_error) + squared_error

    # The first error's variance is a sum whose terms cancel if the covariances are singular.
    sizes = jnp.abs(params["observation"])
    terms = (matmul(sizes, jnp.abs(params["initial_cov"])) * sizes).sum(axis=1)
    terms += linalg.diagonal(params["observation_cov"])
    of_first_variance = len(params["transition"]) * eps * (precisions[0] * terms).sum()
    n_sequences = (packed.step_weights * packed.starts).sum()
    return of_errors + n_sequences * of_first_variance


def _vanishes(weights: Array, noises: Array, nats: Scalar) -> Array:
    """Tell whether a noise is zero in some direction, as far as the data can show.

    Args:
        weights: ``(n,)``, of the steps.
        noises: ``(n, k)``, the smoothed, whitened noise of each step.
        nats: the rounding error of the log-likelihood, which keeps a fit from getting any nearer.
    """
    k = noises.shape[1]
    least = _NEGLIGIBLE_NOISE + 4 * nats + 16 * k * numerics.epsilon() * weights.sum()
    squares = matmul(weights * noises.T, noises)
    # The factorisation succeeds only if every eigenvalue of `squares` exceeds `least`.
    exceeds_least = jnp.isfinite(linalg.whiten(squares - least * jnp.eye(k))[1])
    # So few rows always give a singular estimate, as one sequence does for initial_cov.
    inevitable = (weights > 0).sum() <= k
    return ~exceeds_least & jnp.isfinite(squares).all() & ~inevitable


def _prediction_errors(params: Params) -> tuple[Array, Array]:
    """Return the covariance of the first prediction error, and a lower bound for later ones.

    Noise may take as many steps to reach an observation as the state has entries, as it does from a
    velocity to a position. So the bound comes from filtering that long from a known state. This
    filter is in Joseph's form, which compiles much faster than the square-root form of `gains`.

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


def _sum_of_squares(packed: PackedSequences, counted: Array | bool = True) -> Array:
    """Return each column's weighted sum of squares ``(d,)`` over the ``counted`` steps."""
    weights = (packed.step_weights * counted)[..., None]
    return (weights * jnp.nan_to_num(packed.steps.values) ** 2).sum(axis=(0, 1))
