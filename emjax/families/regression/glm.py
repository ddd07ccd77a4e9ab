"""Generalised linear components: logistic and Poisson regression."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import BINARY, COUNTS
from emjax.families.common.saddlepoint import log_poisson
from emjax.families.poisson import draw_poisson
from emjax.families.regression.base import Regression
from emjax.families.regression.least_squares import NormalEquations, weighted_moments

# The most that a step may move the predictor, on average over a component's rows.
_LONGEST_STEP = 4.0

SEPARATED = Flaw(
    "a component predicts some responses perfectly, so its coefficients run away to infinity",
    "Use fewer components, drop the covariate that separates the rows, or hold its coefficient "
    "with fixed=",
    fatal=False,
)


class GeneralizedLinear(Regression):
    """A response with log p(y) = y η - A(η) + h(y), where η = intercept + coef · x.

    Q is concave, with gradient Σ r (y - A'(η)) (1, x) and curvature weights r A''(η). The M-step
    takes one Newton step, and halves it until Q has risen. Near an optimum that converges as
    fast as a full M-step does.
    """

    partial_m_step = ("intercept", "coef")

    def log_density(self, y: Array, predictor: Array) -> Array:
        """log p(y)."""
        raise NotImplementedError

    def variance(self, predictor: Array) -> Array:
        """A''(η)."""
        raise NotImplementedError

    def bend(self, predictor: Array, change: Array) -> Array:
        """A(η + change) - A(η) - change A'(η), accurate however short the step."""
        raise NotImplementedError

    def link(self, mean: Array) -> Array:
        """The predictor at which the response has about this mean; finite even at the edges."""
        raise NotImplementedError

    def log_prob(self, params: Params, x: Array, covariates: Any = None) -> Scalar:
        predictor = self.predictor(params, covariates)
        return self.support.total(lambda y: self.log_density(y, predictor), x)

    def kernel(self, params: Params) -> Kernel:
        def log_densities(rows: Rows) -> Array:
            y, observed, otherwise = self.support.split(rows.values[:, 0])
            density = self.log_density(y, self.predictor(params, rows.covariates))
            return jnp.where(observed, density, otherwise)

        return Kernel(log_densities, lambda rows, responsibilities: responsibilities)

    def maximize(self, params: Params, stats: Array, rows: Rows, fixed: Fixed) -> Params:
        params = parameters.impose(params, fixed, self.constraints)
        y, observed, _ = self.support.split(rows.values[:, 0])
        shares = stats * observed
        predictor = jnp.where(shares > 0, self.predictor(params, rows.covariates), 0)
        residual = shares * (y - self.expectation(predictor))
        # Where all predictions are certain there is no curvature, yet a wrong one must be undone.
        curvature = shares * (self.variance(predictor) + numerics.epsilon() ** 1.5)
        equations = NormalEquations.of(weighted_moments(rows.covariates.T, curvature), fixed)
        cross = (residual[:, None] * (rows.covariates.T - equations.pivot[..., None])).sum(axis=-1)
        step = equations.solve(residual.sum(axis=1), cross)
        change = jnp.where(shares > 0, self.predictor(step, rows.covariates), 0)
        length = self._length(*lax.stop_gradient((shares, residual, predictor, change)))
        return {
            "intercept": params["intercept"] + length * step["intercept"],
            "coef": params["coef"] + length[:, None] * step["coef"],
        }

    def _length(self, shares: Array, residual: Array, predictor: Array, change: Array) -> Array:
        """How much of each component's step to take, ``(k,)``, so that its part of Q rises."""
        slope = (residual * change).sum(axis=1)

        def falls(length: Array) -> Array:
            loss = (shares * self.bend(predictor, length[:, None] * change)).sum(axis=1)
            return ~(loss <= 0.9 * length * slope) & (length > 0)

        def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, length, failed = state
            length = jnp.where(failed, jnp.where(count < 30, length / 2, 0), length)
            return count + 1, length, falls(length)

        size = numerics.divide((shares * jnp.abs(change)).sum(axis=1), shares.sum(axis=1))
        longest = jnp.where(slope > 0, _LONGEST_STEP / jnp.maximum(size, _LONGEST_STEP), 0)
        state: Any = jnp.int32(0), 2 * longest, jnp.ones(len(slope), bool)
        return lax.while_loop(lambda state: state[2].any(), halve, state)[1]

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        k, p = len(responsibilities), jnp.shape(rows.covariates)[1]
        weights = self.seeds(key, rows, responsibilities, 3 * p + 5)
        total = numerics.matmul(weights, jnp.nan_to_num(rows.values[:, 0]))
        level = self.link(numerics.divide(total, weights.sum(axis=1)))
        # Few steps, since so few rows may well be separable.
        flat = {"intercept": level, "coef": jnp.zeros((k, p))}
        return lax.fori_loop(0, 2, lambda _, line: self.maximize(line, weights, rows, {}), flat)

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        """Rows that are predicted with certainty by a predictor below its own standard error."""
        weights = jnp.where(jnp.isnan(rows.values[:, 0]), 0, rows.weights)
        weights *= jnp.maximum((weights > 0).sum() / weights.sum(), 1)
        predictor = self.predictor(params, rows.covariates)
        variance = jnp.clip(self.variance(predictor), numerics.epsilon() ** 1.5, 1)
        equations = NormalEquations.of(
            weighted_moments(rows.covariates.T, weights * variance), fixed
        )
        unfounded = (variance < 1e-3) & (equations.variance(rows.covariates) > predictor**2)
        return {SEPARATED: ((weights * unfounded).sum(axis=1) > 1.5).any()}


class LogisticRegression(GeneralizedLinear):
    """A response of 0 or 1 with log odds intercept + coef · x, given ``em.Data(y, covariates=x)``.

    The parameters are ``intercept (k,)`` and ``coef (k, p)``.
    """

    support = BINARY

    def log_density(self, y: Array, predictor: Array) -> Array:
        return jax.nn.log_sigmoid((2 * y - 1) * predictor)

    def expectation(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor)

    def variance(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor)

    def bend(self, predictor: Array, change: Array) -> Array:
        # It is the same with both signs reversed, and a small probability keeps more digits.
        predictor, change = -jnp.abs(predictor), jnp.where(predictor > 0, -change, change)
        p = jax.nn.sigmoid(predictor)
        long = jax.nn.softplus(predictor + change) - jax.nn.softplus(predictor) - p * change
        return jnp.where(jnp.abs(change) < 0.05, p * (1 - p) * change**2 / 2, long)

    def link(self, mean: Array) -> Array:
        return jnp.log((mean + 0.02) / (1.02 - mean))

    def embed(self, rows: Rows) -> Any:
        # Clusters with one response each would start out separated.
        return rows.covariates

    def row_rounding(self, params: Params) -> Array:
        shared, own = self.predictor_rounding(params)
        return own / 4 + shared**2

    def draw(self, params: Params, key: Key, covariates: Any = None) -> Array:
        probs = self.expectation(self.predictor(params, covariates))
        return jax.random.bernoulli(key, probs, (1,)).astype(probs.dtype)


class PoissonRegression(GeneralizedLinear):
    """A count with log mean intercept + coef · x, given ``em.Data(y, covariates=x)``.

    The parameters are ``intercept (k,)`` and ``coef (k, p)``. For an exposure, add its logarithm
    as a covariate and fix that coefficient at 1.
    """

    support = COUNTS

    def log_density(self, y: Array, predictor: Array) -> Array:
        # Far below zero the mean underflows, though the density is still linear in the predictor.
        lowest = jnp.where(predictor > -30, predictor, -30)
        return log_poisson(y, self.expectation(lowest)) + y * (predictor - lowest)

    def expectation(self, predictor: Array) -> Array:
        return jnp.exp(jnp.minimum(predictor, 0.6 * jnp.log(jnp.finfo(predictor.dtype).max)))

    def variance(self, predictor: Array) -> Array:
        return self.expectation(predictor)

    def bend(self, predictor: Array, change: Array) -> Array:
        mean = self.expectation(predictor)
        long = jnp.exp(predictor + change) - mean * (1 + change)
        return jnp.where(jnp.abs(change) < 0.05, mean * change**2 / 2, long)

    def link(self, mean: Array) -> Array:
        return jnp.log(mean + 0.02)

    def embed(self, rows: Rows) -> Array:
        return super().embed(rows.replace(values=jnp.log1p(rows.values)))

    def row_rounding(self, params: Params) -> Array:
        (shared, own), mean = self.predictor_rounding(params), self.expectation(self.level(params))
        return own * jnp.sqrt(mean) + shared**2 * mean

    def draw(self, params: Params, key: Key, covariates: Any = None) -> Array:
        return draw_poisson(key, self.expectation(self.predictor(params, covariates))[None])
