"""Generalised linear components: logistic and Poisson regression."""

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.optimize.newton import step_length
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import BINARY, COUNTS
from emjax.families.common.saddlepoint import log_poisson
from emjax.families.poisson import draw_poisson
from emjax.families.regression.base import Regression
from emjax.families.regression.least_squares import NormalEquations, weighted_moments

# The most that a step may move the linear predictor, on average over a component's rows. Over a
# longer step the variance changes more than 50-fold, so Newton's quadratic says nothing about it.
_MAX_STEP = 4.0
# For a change of the predictor below this, `divergence` uses its quadratic term. That is within 2%
# of the truth, whereas the exact formula loses its digits to cancellation.
_SHORT_CHANGE = 0.05
# A start is fitted to a few rows, which may well be separable, so it takes only this many steps.
_STARTING_STEPS = 2
# Added to a mean before its link is taken, so that rows that are all zeros give a finite start.
_LINK_OFFSET = 0.02
# A response whose variance is below this is predicted with near certainty.
_CERTAIN_VARIANCE = 1e-3
# One certain row may just have extreme covariates. It takes two to report a separation.
_SEPARATED_ROWS = 1.5
# Below this log mean, a Poisson mean is negligible in either precision, and may underflow.
_MIN_LOG_MEAN = -30
# A Poisson mean is capped at this power of the largest float, so that sums of means stay finite.
_MAX_MEAN_EXPONENT = 0.6

SEPARATED = Flaw(
    "a component predicts some responses perfectly, so its coefficients run away to infinity",
    "Use fewer components, drop the covariate that separates the rows, or fix its coefficient "
    "with fixed=",
    fatal=False,
)


class GeneralizedLinear(Regression):
    """A response with log p(y) = y η - A(η) + h(y), where η = intercept + coef · x.

    The mean of y is A'(η) and its variance is A''(η). With responsibilities r and z = (1, x),

        Q = Σ r log p(y),    gradient = Σ r (y - A'(η)) z,    curvature = Σ r A''(η) z zᵀ.

    Q is concave, but its maximum has no closed form. The M-step takes one Newton step, which is a
    weighted least-squares fit, and halves it until Q has risen. Near an optimum, EM converges as
    fast with this step as with a full M-step.
    """

    has_own_checks = True
    partial_m_step = ("intercept", "coef")

    # What a subclass defines, besides `expectation`.

    def log_density(self, y: Array, predictor: Array) -> Array:
        """Return log p(y)."""
        raise NotImplementedError

    def variance(self, predictor: Array) -> Array:
        """Return the variance of the response, A''(η)."""
        raise NotImplementedError

    def divergence(self, predictor: Array, change: Array) -> Array:
        """Return A(η + change) - A(η) - change A'(η), accurately even for a tiny change.

        This Bregman divergence is how far a row's log density falls short of its tangent.
        """
        raise NotImplementedError

    def link(self, mean: Array) -> Array:
        """Return a finite predictor at which the response has about this mean."""
        raise NotImplementedError

    # The E-step. Its statistics are the responsibilities themselves.

    def log_prob(self, params: Params, x: Array, covariates: Array | None = None) -> Scalar:
        predictor = self.predictor(params, covariates)
        return self.support.total(lambda y: self.log_density(y, predictor), x)

    def kernel(self, params: Params) -> Kernel:
        def log_densities(rows: Rows) -> Array:
            y, observed, otherwise = self.support.split(rows.values[:, 0])
            density = self.log_density(y, self.predictor(params, rows.covariates))
            return jnp.where(observed, density, otherwise)

        return Kernel(log_densities, lambda rows, responsibilities: responsibilities)

    # The M-step.

    def maximize(self, params: Params, stats: Array, rows: Rows, fixed: Fixed) -> Params:
        assert rows.covariates is not None
        params = parameters.impose(params, fixed, self.constraints)
        y, observed, _ = self.support.split(rows.values[:, 0])
        weights = stats * observed
        predictor = jnp.where(weights > 0, self.predictor(params, rows.covariates), 0)

        # The gradient and the curvature of Q with respect to each row's predictor, (k, n).
        gradient = weights * (y - self.expectation(predictor))
        curvature = weights * (self.variance(predictor) + _least_variance())

        # The Newton direction solves the normal equations that have the curvatures as weights.
        equations = NormalEquations.of(weighted_moments(rows.covariates.T, curvature), fixed)
        centred = rows.covariates.T - equations.pivot[..., None]
        direction = equations.solve(gradient.sum(axis=1), (gradient[:, None] * centred).sum(axis=2))

        change = jnp.where(weights > 0, self.predictor(direction, rows.covariates), 0)
        length = self._step_length(*lax.stop_gradient((weights, gradient, predictor, change)))
        return {
            "intercept": params["intercept"] + length * direction["intercept"],
            "coef": params["coef"] + length[:, None] * direction["coef"],
        }

    def _step_length(
        self, weights: Array, gradient: Array, predictor: Array, change: Array
    ) -> Array:
        """Return the share ``(k,)`` of each component's Newton step that raises its part of Q.

        All arguments are ``(k, n)``, and ``change`` is what the full step adds to ``predictor``.
        """
        slope = (gradient * change).sum(axis=1)

        def gain(length: Array) -> Array:
            # Unlike a difference of two values of Q, this keeps its digits for a short step.
            divergence = self.divergence(predictor, length[:, None] * change)
            return length * slope - (weights * divergence).sum(axis=1)

        mean_change = numerics.divide((weights * jnp.abs(change)).sum(axis=1), weights.sum(axis=1))
        longest = jnp.where(slope > 0, _MAX_STEP / jnp.maximum(mean_change, _MAX_STEP), 0)
        return step_length(gain, slope, longest=longest)

    # Starts and warnings.

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        k, p = len(responsibilities), jnp.shape(rows.covariates)[1]
        # A binary or count response says little, so each coefficient needs several rows.
        weights = self.starting_weights(key, rows, responsibilities, size=3 * p + 5)
        total = numerics.matmul(weights, jnp.nan_to_num(rows.values[:, 0]))
        intercept = self.link(numerics.divide(total, weights.sum(axis=1)))

        def improve(_: Array, params: Params) -> Params:
            return self.maximize(params, weights, rows, {})

        constant = {"intercept": intercept, "coef": jnp.zeros((k, p))}
        return lax.fori_loop(0, _STARTING_STEPS, improve, constant)

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        """Detect separation, in which the best coefficients are infinite.

        A separated row is predicted with near certainty, and yet its linear predictor is smaller
        than its own standard error.
        """
        assert rows.covariates is not None
        weights = jnp.where(jnp.isnan(rows.values[:, 0]), 0, rows.weights)
        # Standard errors need weights that count rows, even if the user's add up to 1.
        weights *= numerics.effective_count(weights) / weights.sum()
        predictor = self.predictor(params, rows.covariates)
        variance = jnp.clip(self.variance(predictor), _least_variance(), 1)
        moments = weighted_moments(rows.covariates.T, weights * variance)
        squared_error = NormalEquations.of(moments, fixed).variance(rows.covariates)
        separated = (variance < _CERTAIN_VARIANCE) & (squared_error > predictor**2)
        return {SEPARATED: ((weights * separated).sum(axis=1) > _SEPARATED_ROWS).any()}


def _least_variance() -> float:
    """Return a floor on the variance of a response, which is far below rounding.

    If all predictions are certain, Q has no curvature. The floor still gives a Newton direction,
    along which a wrong prediction can be corrected.
    """
    return numerics.epsilon() ** 1.5


class LogisticRegression(GeneralizedLinear):
    """A response of 0 or 1 whose log odds are linear in the covariates.

        P(y = 1 | x) = σ(intercept + coef · x),    where σ is the logistic function.

    The data is ``em.Data(y, covariates=x)``, and the parameters are ``intercept (k,)`` and
    ``coef (k, p)``. The M-step is one safeguarded Newton step for each component. A fit warns if a
    component separates the zeros from the ones, since its best coefficients are then infinite.

    Example:
        One component is an ordinary logistic regression. Here the odds are 1/3 at x = 0 and 3 at
        x = 1, so the coefficient is log 9.

        >>> import emjax as em
        >>> data = em.Data([0, 1, 0, 1], covariates=[[0], [0], [1], [1]], weights=[30, 10, 10, 30])
        >>> result = em.fit(em.Mixture(em.LogisticRegression(), 1), data)
        >>> round(float(result.params["coef"][0, 0]), 1)
        2.2

    References:
        Wedel and DeSarbo (1995). A mixture likelihood approach for generalized linear models.
        Journal of Classification.
    """

    support = BINARY

    def log_density(self, y: Array, predictor: Array) -> Array:
        return jax.nn.log_sigmoid((2 * y - 1) * predictor)

    def expectation(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor)

    def variance(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor)

    def divergence(self, predictor: Array, change: Array) -> Array:
        # Reversing both signs leaves the divergence as it is. Choose the signs that make the
        # probability small, since a probability near 1 has lost its digits.
        change = jnp.where(predictor > 0, -change, change)
        predictor = -jnp.abs(predictor)
        p = jax.nn.sigmoid(predictor)
        exact = jax.nn.softplus(predictor + change) - jax.nn.softplus(predictor) - p * change
        return jnp.where(jnp.abs(change) < _SHORT_CHANGE, p * (1 - p) * change**2 / 2, exact)

    def link(self, mean: Array) -> Array:
        return jnp.log((mean + _LINK_OFFSET) / (1 + _LINK_OFFSET - mean))

    def embed(self, rows: Rows) -> Array:
        # Starts cluster on the covariates alone. Clustering on the response too would put the
        # zeros and the ones in different components, which would then start out separated.
        assert rows.covariates is not None
        return rows.covariates

    def row_rounding(self, params: Params) -> Array:
        # The residuals sum to zero at the optimum, so a shared error acts only through its square.
        shared, own = self.predictor_rounding(params)
        return own / 4 + shared**2

    def draw(self, params: Params, key: Key, covariates: Array | None = None) -> Array:
        probs = self.expectation(self.predictor(params, covariates))
        return jax.random.bernoulli(key, probs, (1,)).astype(probs.dtype)


class PoissonRegression(GeneralizedLinear):
    """A count whose log mean is linear in the covariates.

        y | x ~ Poisson(exp(intercept + coef · x))

    The data is ``em.Data(y, covariates=x)``, and the parameters are ``intercept (k,)`` and
    ``coef (k, p)``. The M-step is one safeguarded Newton step for each component. For an exposure,
    add its logarithm as a covariate and fix that coefficient at 1.

    Example:
        One component is an ordinary Poisson regression. Here the mean is 2 at x = 0 and 6 at
        x = 1, so the coefficient is log 3.

        >>> import emjax as em
        >>> data = em.Data([1, 3, 5, 7], covariates=[[0], [0], [1], [1]])
        >>> result = em.fit(em.Mixture(em.PoissonRegression(), 1), data)
        >>> round(float(result.params["coef"][0, 0]), 1)
        1.1

    References:
        Wedel and DeSarbo (1995). A mixture likelihood approach for generalized linear models.
        Journal of Classification.
    """

    support = COUNTS

    def log_density(self, y: Array, predictor: Array) -> Array:
        # Far below zero the mean underflows, but the log density is still linear in the predictor.
        clipped = jnp.where(predictor > _MIN_LOG_MEAN, predictor, _MIN_LOG_MEAN)
        return log_poisson(y, self.expectation(clipped)) + y * (predictor - clipped)

    def expectation(self, predictor: Array) -> Array:
        max_log_mean = _MAX_MEAN_EXPONENT * jnp.log(jnp.finfo(predictor.dtype).max)
        return jnp.exp(jnp.minimum(predictor, max_log_mean))

    def variance(self, predictor: Array) -> Array:
        return self.expectation(predictor)

    def divergence(self, predictor: Array, change: Array) -> Array:
        mean = self.expectation(predictor)
        exact = jnp.exp(predictor + change) - mean * (1 + change)
        return jnp.where(jnp.abs(change) < _SHORT_CHANGE, mean * change**2 / 2, exact)

    def link(self, mean: Array) -> Array:
        return jnp.log(mean + _LINK_OFFSET)

    def embed(self, rows: Rows) -> Array:
        # Starts cluster on the log of the count, which is about linear in the covariates.
        return super().embed(rows.replace(values=jnp.log1p(rows.values)))

    def row_rounding(self, params: Params) -> Array:
        shared, own = self.predictor_rounding(params)
        mean = self.expectation(self.predictor_at_centre(params))
        return own * jnp.sqrt(mean) + shared**2 * mean

    def draw(self, params: Params, key: Key, covariates: Array | None = None) -> Array:
        return draw_poisson(key, self.expectation(self.predictor(params, covariates))[None])
