"""The half of the Kalman filter and smoother that does not depend on the observed values.

Write the state as x = m + L ξ, where m and L Lᵀ are its mean and covariance given the past, so
that ξ is standard normal. Everything in one step is then linear in ``2 s + d`` independent
standard normals: ξ, and the whitened noises v of the observation and w of the transition. Each
quantity is a row of coefficients on those, and to condition on one is to project its row out of
the others. No covariance is ever subtracted from another, so none can lose definiteness, and a
variance of 1e7 beside one of 1 costs three and a half digits and not seven.

``s`` is the size of the state and ``d`` that of an observation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.types import Array, Params


class Response(NamedTuple):
    """How a quantity depends on the step's prediction error e and on the next state's ξ.

    Up to its mean given the past, it is ``error e + future ξ + rest z``, where z is standard normal
    and independent of all observations.
    """

    error: Array
    future: Array
    rest: Array


class Gains(NamedTuple):
    """One step, or many along a leading axis.

    Attributes:
        whitener: ``(d, d)``, turns the prediction error of the observed cells into white noise.
        log_peak: the log density of an error of zero.
        ahead: ``(s, d)``, how the error moves the next state's mean.
        root: ``(s, s)``, L.
        standard: the response of ξ, ``s`` rows.
        unknowns: the response of (ξ, x, v, w), ``3 s + d`` rows.
    """

    whitener: Array
    log_peak: Array
    ahead: Array
    root: Array
    standard: Response
    unknowns: Response


def parts_of_unknowns(params: Params) -> tuple[slice, slice, slice, slice]:
    """Where ξ, x, v and w lie among the rows of `Gains.unknowns`."""
    d, s = params["observation"].shape
    return slice(s), slice(s, 2 * s), slice(2 * s, 2 * s + d), slice(2 * s + d, None)


def compute_gains(params: Params, observed: Array, starts: Array) -> Gains:
    """The gains of steps with the cells ``observed (t, d)``, and new sequences at ``starts``."""
    transition, observation = params["transition"], params["observation"]
    d, s = observation.shape
    k, dtype = 2 * s + d, transition.dtype
    first_root = linalg.cholesky(params["initial_cov"])
    v_root, w_root = (linalg.cholesky(params[f"{of}_cov"]) for of in ("observation", "transition"))

    # The rows are y, the next state, ξ, x, v and w. Further columns track what is subtracted from
    # each row in terms of the rows of y, which gives the gains without a triangular solve.
    through_state = jnp.concatenate(
        [observation, transition, jnp.zeros((s, s), dtype), jnp.eye(k, s, dtype=dtype)]
    )
    noises = block_diag(v_root, w_root)
    through_noise = jnp.concatenate([noises, jnp.eye(3 * s + d, d + s, -2 * s, dtype=dtype)])
    own = jnp.pad(jnp.eye(s, dtype=dtype), [(d + s, k), (0, 0)])
    tracker = jnp.eye(len(through_state), d, dtype=dtype)

    def step(root: Array, inputs: tuple[Array, Array]) -> tuple[Array, Gains]:
        seen, is_start = inputs
        root = jnp.where(is_start, first_root, root)
        rows = jnp.hstack([linalg.product(through_state, root) + own, through_noise, tracker])
        rows, factor = _condition(rows, seen, width=k)
        whitener, error = rows[:d, k:], -rows[d:, k:]
        spreads = jnp.where(seen, linalg.diagonal(factor[:d]), 1)
        log_peak = -(jnp.log(spreads) + jnp.where(seen, LOG_2PI / 2, 0)).sum()
        rest, future = _condition(rows[d:, :k], jnp.ones(s, bool), width=k)
        standard = Response(error[s : 2 * s], future[s : 2 * s], rest[s : 2 * s])
        unknowns = Response(error[s:], future[s:], rest[s:])
        return future[:s], Gains(whitener, log_peak, error[:s], root, standard, unknowns)

    return lax.scan(step, first_root, (observed, starts))[1]


def _condition(rows: Array, active: Array, width: int) -> tuple[Array, Array]:
    """Project each of the first rows that is ``active`` out of all later ones, by Gram–Schmidt.

    Only the first ``width`` columns count in a product. Returns the rows, with those first ones
    normalised or zero, and the coefficients of every row on them, which are lower triangular.
    """
    index = jnp.arange(len(rows))

    def project(rows: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        j, is_active = inputs
        pivot = lax.dynamic_index_in_dim(rows, j, keepdims=False)
        products = (rows[:, :width] * pivot[:width]).sum(axis=1)
        inverse = jnp.where(is_active, lax.rsqrt(products[j]), 0)
        unit, coefficients = pivot * inverse, jnp.where(index >= j, products * inverse, 0)
        return jnp.where(
            index[:, None] == j, unit, rows - jnp.outer(coefficients, unit)
        ), coefficients

    rows, coefficients = lax.scan(project, rows, (index[: len(active)], active))
    return rows, coefficients.T
