"""The gains of the Kalman filter and smoother: the half that does not depend on observed values.

This is a square-root filter. Write the state as x = m + L ξ, where m and L Lᵀ are its mean and
covariance given the past, so that ξ is standard normal. Everything in one step is then linear in
``2 s + d`` independent standard normals: ξ, the whitened observation noise v, and the whitened
transition noise w. Here ``s`` is the size of the state and ``d`` that of an observation.

So each quantity is stored as a row of coefficients on those normals, and conditioning on one
quantity means projecting its row out of the others. No covariance is ever subtracted from another,
so none can lose definiteness. A variance of 1e7 beside one of 1 costs 3.5 digits, and not 7.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.types import Array, Params
from emjax.models.state_space.statistics import equations


class Decomposition(NamedTuple):
    """A quantity, less its mean given the past, as the sum of three independent parts.

    The sum is ``error e + future ξ' + rest z``. Here e is the step's prediction error, ξ' is the ξ
    of the next step, and z is standard normal and independent of all observations.
    """

    error: Array
    future: Array
    rest: Array


class Gains(NamedTuple):
    """The gains of one step, or of many steps along a leading axis.

    Attributes:
        whitener: ``(d, d)``, turns the prediction error of the observed cells into white noise.
        log_normaliser: the log density of a prediction error of zero.
        kalman_gain: ``(s, d)``, how the prediction error moves the next state's mean.
        root: ``(s, s)``, L.
        whitened_state: the decomposition of ξ, with ``s`` rows.
        unknowns: the decomposition of (ξ, x, v, w), with ``3 s + d`` rows.
    """

    whitener: Array
    log_normaliser: Array
    kalman_gain: Array
    root: Array
    whitened_state: Decomposition
    unknowns: Decomposition


class Positions(NamedTuple):
    """Where ξ, x, v and w lie among the unknowns of a step."""

    whitened_state: slice
    state: slice
    observation_noise: slice
    transition_noise: slice

    @classmethod
    def of(cls, params: Params) -> "Positions":
        """Return the positions for a model with these parameters."""
        d, s = params["observation"].shape
        return cls(slice(s), slice(s, 2 * s), slice(2 * s, 2 * s + d), slice(2 * s + d, None))


def compute_gains(params: Params, observed: Array, starts: Array) -> Gains:
    """Return the gains of ``t`` steps.

    Args:
        params: the model's parameters.
        observed: ``(t, d)``, which cells are observed.
        starts: ``(t,)``, true where a new sequence begins.
    """
    transition, observation = params["transition"], params["observation"]
    d, s = observation.shape
    n_normals, dtype = 2 * s + d, transition.dtype
    roots = {name: equation.root for name, equation in equations(params).items()}

    # The rows are y, the next state, ξ, x, v and w. The columns are their coefficients on ξ, and
    # then on v and w. A row depends on ξ through the state x = L ξ, except for ξ's own rows.
    on_state = jnp.concatenate(
        [observation, transition, jnp.zeros((s, s), dtype), jnp.eye(n_normals, s, dtype=dtype)]
    )
    on_itself = jnp.pad(jnp.eye(s, dtype=dtype), [(d + s, n_normals), (0, 0)])
    noise_roots = block_diag(roots["observation"], roots["transition"])
    on_noises = jnp.concatenate([noise_roots, jnp.eye(3 * s + d, d + s, -2 * s, dtype=dtype)])
    # Further columns record which combination of the rows of y is subtracted from each row. That
    # gives the gains without a triangular solve.
    record = jnp.eye(len(on_state), d, dtype=dtype)

    def step(root: Array, inputs: tuple[Array, Array]) -> tuple[Array, Gains]:
        is_observed, is_start = inputs
        root = jnp.where(is_start, roots["initial"], root)
        rows = jnp.hstack([linalg.product(on_state, root) + on_itself, on_noises, record])

        # Condition on the observed cells of y.
        rows, factor = _condition(rows, is_observed, width=n_normals)
        whitener = rows[:d, n_normals:]
        error = -rows[d:, n_normals:]
        deviations = jnp.where(is_observed, linalg.diagonal(factor[:d]), 1)
        log_normaliser = -(jnp.log(deviations) + jnp.where(is_observed, LOG_2PI / 2, 0)).sum()

        # Condition on the next state too. Its coefficients on its own rows are the next L.
        rest, future = _condition(rows[d:, :n_normals], jnp.ones(s, bool), width=n_normals)
        unknowns = Decomposition(error[s:], future[s:], rest[s:])
        whitened_state = Decomposition(*(part[:s] for part in unknowns))
        gains = Gains(whitener, log_normaliser, error[:s], root, whitened_state, unknowns)
        return future[:s], gains

    return lax.scan(step, roots["initial"], (observed, starts))[1]


def _condition(rows: Array, active: Array, width: int) -> tuple[Array, Array]:
    """Project each of the first rows out of all later rows, by modified Gram–Schmidt.

    Args:
        rows: ``(r, c)``.
        active: ``(m,)``, which of the first ``m`` rows to project out.
        width: how many of the columns count in an inner product.

    Returns:
        The new rows, of which the first ``m`` are normalised, or zero where they are not active.
        Also the coefficients ``(r, m)`` of the old rows on those, which are lower triangular.
    """
    index = jnp.arange(len(rows))

    def project(rows: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        j, is_active = inputs
        pivot = lax.dynamic_index_in_dim(rows, j, keepdims=False)
        products = (rows[:, :width] * pivot[:width]).sum(axis=1)
        inverse_norm = jnp.where(is_active, lax.rsqrt(products[j]), 0)
        unit = pivot * inverse_norm
        coefficients = jnp.where(index >= j, products * inverse_norm, 0)
        projected = rows - jnp.outer(coefficients, unit)
        return jnp.where(index[:, None] == j, unit, projected), coefficients

    rows, coefficients = lax.scan(project, rows, (index[: len(active)], active))
    return rows, coefficients.T
