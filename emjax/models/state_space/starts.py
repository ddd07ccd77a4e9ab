"""Starts for a state-space model, from stochastic subspace identification.

The state sums up what the past says about the future. So it can be estimated by the canonical
correlations between a window of past observations and a window of future ones (Akaike; Larimore).
Regressions on that estimate then give the parameters. All of this needs only the autocovariances.
"""

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.packing import PackedSequences
from emjax.core.numerics import linalg, matmul
from emjax.core.numerics.regression import inverse_root
from emjax.core.types import Array, Fixed, Key, Params
from emjax.models.state_space.statistics import sandwich

# White noise of this relative variance is added, so that the covariance of a window is invertible.
_RIDGE = 1e-3
# A window may have this many steps, or fewer where it would hold more than this many values. That
# bounds the cost of the singular value decomposition.
_LONGEST_WINDOW = 16
_MOST_WINDOW_VALUES = 64
# Starts differ in their canonical directions. The log of each correlation is perturbed with the
# first standard deviation, which reorders nearly equal ones, and each direction with the second.
_CORRELATION_NOISE = 0.1
_DIRECTION_NOISE = 0.02
# The regressions overstate both noises, because the estimated state has errors of its own. So each
# noise is multiplied by a random factor, whose log lies between this value and zero.
_LEAST_LOG_FACTOR = -2.0
# The state noise is raised by this share of its diagonal. EM leaves a singular one only slowly.
_EXTRA_STATE_NOISE = 0.1
# The relative ridge on the constant in `_regress`. Inputs that add up to a constant, such as a
# column of ones or seasonal dummies, then take the whole mean.
_CONSTANT_PENALTY = 1e-4


def draw_start(key: Key, packed: PackedSequences, s: int, given: Fixed) -> Params:
    """Draw parameters for a state of size ``s``, after regressing any inputs out of the data."""
    rows, starts, start = packed.rows(), packed.starts.ravel(), {}
    values, weights, inputs = rows.values, rows.weights, rows.latent_covariates
    if rows.covariates is not None:
        coef = _regress(values, weights, rows.covariates, given.get("observation_coef"))
        values, start = values - matmul(rows.covariates, coef.T), {"observation_coef": coef}
    if inputs is None:
        return start | _subspace_start(key, values, weights, starts, s, given)

    effect = _regress(values, weights, inputs, None)
    start |= _subspace_start(key, values - matmul(inputs, effect.T), weights, starts, s, given)
    # Find the state that would show each input's effect, and the drift that would hold it there.
    known = parameters.impose(start, given, {})
    precisions = 1 / linalg.diagonal(start["observation_cov"])
    weighted = precisions * known["observation"].T
    gram = matmul(weighted, known["observation"])
    root = inverse_root(gram * (1 + _RIDGE * jnp.eye(s)))
    levels = matmul(matmul(root.T, root), matmul(weighted, effect))
    first_inputs = matmul(numerics.divide(weights * starts, (weights * starts).sum()), inputs)
    return start | {
        "transition_coef": levels - matmul(known["transition"], levels),
        "initial_mean": matmul(levels, first_inputs),
    }


def _regress(values: Array, weights: Array, inputs: Array, given: Array | None) -> Array:
    """Return the least-squares coefficients ``(d, p)`` of ``inputs``, keeping the ``given`` ones.

    The regression also has a constant, which is then dropped. It keeps an input whose mean is not
    zero from standing in for the level of the state.
    """
    d, p = values.shape[1], inputs.shape[1]
    given = jnp.full((d, p), jnp.nan) if given is None else given
    origin = jnp.nan_to_num(given)
    residuals, scale = _standardize(values - matmul(inputs, origin.T), weights)
    regressors = jnp.pad(inputs, [(0, 0), (0, 1)], constant_values=1)
    weighted = weights * regressors.T
    gram = matmul(weighted, regressors).at[p, p].multiply(1 + _CONSTANT_PENALTY)
    root = inverse_root(gram, jnp.pad(jnp.isnan(given), [(0, 0), (0, 1)], constant_values=True))
    cross = scale[:, None] * matmul(weighted, residuals).T
    return origin + matmul(matmul(cross[:, None], root.mT), root)[:, 0, :p]


def _subspace_start(
    key: Key, values: Array, weights: Array, starts: Array, s: int, given: Fixed
) -> Params:
    """Draw the parameters of a model without inputs. The windows and noise levels are random."""
    values, scale = _standardize(values, weights)
    d = len(scale)
    shortest = -(-s // d)
    longest = max(3 * shortest, min(_LONGEST_WINDOW, _MOST_WINDOW_VALUES // d))
    covariance = _window_covariance(values, weights, starts, 2 * longest)

    # All random numbers come from one call, because each call takes long to compile.
    uniform = jax.random.uniform(key, (s + 2, longest * d))
    perturbations = 12**0.5 * (uniform[1:] - 0.5)  # With mean 0 and variance 1.
    least = min(shortest + 1, longest)
    length = least + jnp.floor(uniform[0, 0] * (longest + 1 - least))
    factors = jnp.exp(_LEAST_LOG_FACTOR * uniform[0, 1:3])
    to_state = _state_from_past(covariance, d, length, perturbations)

    # The estimated state has unit covariance, so a regression on it is just a cross-covariance.
    # The next state is estimated from the window one step later.
    past = slice(longest * d)
    next_past = slice(d, (longest + 1) * d)
    present = slice(longest * d, (longest + 1) * d)
    transition = matmul(matmul(to_state, covariance[next_past, past]), to_state.T)
    observation = matmul(covariance[present, past], to_state.T)

    unexplained = jnp.eye(s) - matmul(transition, transition.T)
    transition_cov = factors[0] * unexplained * (1 + _EXTRA_STATE_NOISE * jnp.eye(s))
    errors = linalg.diagonal(covariance[present, present]) - (observation**2).sum(axis=1)

    units = _state_units(given, scale, transition_cov)
    return {
        "transition": units[:, None] * transition / units,
        "observation": scale[:, None] * observation / units,
        "transition_cov": jnp.outer(units, units) * (transition_cov + _RIDGE**2 * jnp.eye(s)),
        "observation_cov": jnp.diag(factors[1] * scale**2 * jnp.maximum(errors, _RIDGE)),
        "initial_mean": jnp.zeros(s),
        "initial_cov": jnp.diag(units**2),
    }


def _state_from_past(covariance: Array, d: int, length: Array, perturbations: Array) -> Array:
    """Return the matrix ``(s, m)`` that estimates a state of unit covariance from a past window.

    Args:
        covariance: ``(2 m, 2 m)``, of the longest past window followed by the longest future one.
        d: the number of values in a step.
        length: how many steps of each window to use, counted from the present.
        perturbations: ``(1 + s, m)``, random numbers of mean 0 and variance 1.
    """
    m, s = len(covariance) // 2, len(perturbations) - 1
    past, future = slice(m), slice(m, None)
    # Shapes cannot depend on a random length. So the unused steps are replaced by white noise,
    # which correlates with nothing.
    used = jnp.abs(jnp.arange(2 * m) // d - m // d + 0.5) < length
    windows = jnp.where(jnp.outer(used, used), covariance, jnp.eye(2 * m))
    whiteners, _ = linalg.whiten(jnp.stack([windows[past, past], windows[future, future]]))
    whitened_cross = matmul(matmul(whiteners[1], windows[future, past]), whiteners[0].T)
    _, correlations, directions = linalg.singly(jnp.linalg.svd, whitened_cross)

    correlations *= jnp.exp(_CORRELATION_NOISE * perturbations[0])
    chosen = directions[jnp.argsort(-correlations)[:s]]
    chosen += _DIRECTION_NOISE * perturbations[1:] * used[past] / m**0.5
    to_state = matmul(chosen, whiteners[0])
    state_whitener, _ = linalg.whiten(sandwich(to_state, covariance[past, past]))
    return matmul(state_whitener, to_state)


def _standardize(values: Array, weights: Array) -> tuple[Array, Array]:
    """Divide each column by its root mean square, and fill missing cells with the column's mean.

    Returns the new values, and the root mean squares ``(d,)``.
    """
    observed = ~jnp.isnan(values) & (weights[:, None] > 0)
    values = jnp.where(observed, values, 0)
    counts = weights[:, None] * observed
    shares = numerics.divide(counts, counts.sum(axis=0))
    squares = (shares * values**2).sum(axis=0)
    scale = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return jnp.where(observed, values, (shares * values).sum(axis=0)) / scale, scale


def _window_covariance(values: Array, weights: Array, starts: Array, length: int) -> Array:
    """Return the second moments of ``length`` consecutive steps, as one block Toeplitz matrix.

    Every lag has the same divisor, which keeps the matrix definite and the transition stable.
    """
    n, d = values.shape
    sequence = jnp.cumsum(starts)
    weighted = values * (weights / weights.sum())[:, None]

    def lagged(lag: Array) -> Array:
        paired = (jnp.roll(sequence, -lag) == sequence) & (jnp.arange(n) + lag < n)
        return matmul(jnp.where(paired[:, None], jnp.roll(values, -lag, axis=0), 0).T, weighted)

    lags = np.subtract.outer(np.arange(length), np.arange(length))
    blocks = jax.lax.map(lagged, jnp.arange(length))[np.abs(lags)]
    blocks = jnp.where((lags >= 0)[..., None, None], blocks, blocks.mT)
    return blocks.transpose(0, 2, 1, 3).reshape(length * d, -1) + _RIDGE * jnp.eye(length * d)


def _state_units(given: Fixed, scale: Array, transition_cov: Array) -> Array:
    """Guess the size ``(s,)`` of each entry of the state from the parameters that the user gave.

    An entry about which they say nothing gets the mean size of the others, or else 1.
    """
    units = jnp.full(len(transition_cov), jnp.nan)
    if "transition_cov" in given:
        variances = jnp.diag(given["transition_cov"])
        # Beside free variances, a given one is often a tiny stand-in for zero and tells no size.
        is_whole = ~jnp.isnan(variances).any()
        units = jnp.where(is_whole, jnp.sqrt(variances / jnp.diag(transition_cov)), units)
    if "observation" in given:
        effects = jnp.abs(jnp.nan_to_num(given["observation"]) / scale[:, None])
        units = numerics.divide(1.0, effects.max(axis=0), units)
    return jnp.where(jnp.isnan(units), jnp.nan_to_num(jnp.nanmean(units), nan=1.0), units)
