"""Generalised linear components: logistic and Poisson regression."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.family import Kernel
from emjax.core.optimize.newton import step_length
from emjax.core.types import Array, Fixed, HostArray, Key, Params, Scalar, Stats
from emjax.families.common.columnwise import BINARY, COUNTS
from emjax.families.common.saddlepoint import log_poisson
from emjax.families.poisson import draw_poisson
from emjax.families.regression import binomial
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

    A row may stand for m trials with the same covariates. Then y is their mean, and r is multiplied
    by m.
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

    # Reading the response. A subclass overrides these if a row may hold several trials.

    def encode(self, table: Table) -> HostArray:
        if table.shape[1] != 1:
            raise DataError(
                f"data has shape {table.shape}; {type(self).__name__} expects one response a row, "
                f"({table.shape[0]},), as in em.Data(y, covariates=x). For several, use em.Product."
            )
        return self.support.read(table)

    def means_and_trials(self, values: Array) -> tuple[Array, Array]:
        """Return y ``(n,)``, and each row's number of trials, which is zero if y is missing."""
        y, observed, _ = self.support.split(values[:, 0])
        return y, observed

    def row_log_density(self, values: Array, predictor: Array) -> Array:
        """Return the log density of one row, or of each of several. It is zero if y is missing."""
        y, observed, otherwise = self.support.split(values[..., 0])
        return jnp.where(observed, self.log_density(y, predictor), otherwise)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        means = self.expectation(self.predictor(params, rows.covariates))
        return numerics.weigh(posterior, means).sum(axis=0)[:, None]

    # The E-step. Its statistics are the responsibilities themselves.

    def log_prob(self, params: Params, x: Array, covariates: Array | None = None) -> Scalar:
        return self.row_log_density(x, self.predictor(params, covariates))

    def kernel(self, params: Params) -> Kernel:
        def log_densities(rows: Rows) -> Array:
            return self.row_log_density(rows.values, self.predictor(params, rows.covariates))

        return Kernel(log_densities, lambda rows, responsibilities: responsibilities)

    # The M-step.

    def maximize(self, params: Params, stats: Array, rows: Rows, fixed: Fixed) -> Params:
        assert rows.covariates is not None
        params = parameters.impose(params, fixed, self.constraints)
        y, trials = self.means_and_trials(rows.values)
        weights = stats * trials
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
        y, trials = self.means_and_trials(rows.values)
        total = numerics.matmul(weights * trials, y)
        intercept = self.link(numerics.divide(total, (weights * trials).sum(axis=1)))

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
        _, trials = self.means_and_trials(rows.values)
        weights = jnp.where(trials > 0, rows.weights, 0)
        # Standard errors need weights that count rows, even if the user's add up to 1.
        weights *= trials * (numerics.effective_count(weights) / weights.sum())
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
    """Trials that succeed or fail, with log odds that are linear in the covariates.

        P(y = 1 | x) = σ(intercept + coef · x),    where σ is the logistic function.

    The data is ``em.Data(y, covariates=x)``, and the parameters are ``intercept (k,)`` and
    ``coef (k, p)``. The M-step is one safeguarded Newton step for each component. A fit warns if a
    component separates the zeros from the ones, since its best coefficients are then infinite.

    The values y are 0 or 1, or they are ``(n, 2)``: each row's counts of successes and failures.
    The successes are then binomial, and the log-likelihood includes the binomial coefficients.

    Attributes:
        trials: once bound to successes and failures, the mean number of trials in a row.
        equal_trials: whether all rows had that number. Only then can ``sample`` use it.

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
    trials: Array | float | None = None
    equal_trials = True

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

    # A row is one response, or two counts.

    def encode(self, table: Table) -> HostArray:
        n, width = table.shape
        if width > 2:
            raise DataError(
                f"data has shape {table.shape}; {type(self).__name__} expects one response a row, "
                f"({n},), or successes and failures, ({n}, 2). For several, use em.Product."
            )
        return COUNTS.read(table) if width == 2 else super().encode(table)

    def has_response(self, values: HostArray) -> HostArray:
        return values.sum(axis=1) > 0 if _has_counts(values) else super().has_response(values)

    def means_and_trials(self, values: Array) -> tuple[Array, Array]:
        if not _has_counts(values):
            return super().means_and_trials(values)
        successes, failures = binomial.counts(values)
        return numerics.divide(successes, successes + failures), successes + failures

    def row_log_density(self, values: Array, predictor: Array) -> Array:
        if not _has_counts(values):
            return super().row_log_density(values, predictor)
        return binomial.log_density(values, predictor)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        if not _has_counts(rows.values):
            return super().fill(params, rows, posterior)
        predictor = self.predictor(params, rows.covariates)
        shares = (posterior * self.expectation(jnp.stack([predictor, -predictor]))).sum(axis=1)
        return binomial.fill(rows.values, shares.T, 1.0 if self.trials is None else self.trials)

    def survey(self, table: Table, rows: Rows) -> Stats:
        """Summarise the response and the covariates, and the numbers of trials if there are any."""
        survey, values = super().survey(table, rows), self.encode(table)
        if not _has_counts(values):
            return survey
        trials = Table(values.sum(axis=1, keepdims=True), None, "data")
        return *survey, Columns.of(trials, rows.weights)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        if len(survey) == 2:
            bound = super().tailor(survey, n_components)
            return bound if self.trials is None else bound.replace(trials=None, equal_trials=True)
        trials, is_known = survey[2], not numerics.is_traced(survey[2])
        if is_known and not trials.mean[0] > 0:
            raise DataError(
                "data has no row with a trial. Its two columns are the successes and the failures."
            )
        bound = super().tailor(survey[:2], n_components)
        is_equal = is_known and bool(trials.variance[0] == 0)
        return bound.replace(trials=trials.mean[0], equal_trials=is_equal)

    # Starts, round-off and samples.

    def embed(self, rows: Rows) -> Array:
        # Starts do not cluster on the outcome of a single trial. That would put the zeros and the
        # ones in different components, which would then start out separated.
        assert rows.covariates is not None
        if not _has_counts(rows.values):
            return rows.covariates
        return jnp.column_stack([binomial.observed_log_odds(rows.values), rows.covariates])

    def row_rounding(self, params: Params) -> Array:
        # The residuals sum to zero at the optimum, so a shared error acts only through its square.
        shared, own = self.predictor_rounding(params)
        if self.trials is None:
            return own / 4 + shared**2
        # A residual grows as the root of the number of trials, and the probability is rounded too.
        return (own + numerics.epsilon()) * self.trials**0.5 / 2 + shared**2 * self.trials

    def draw(self, params: Params, key: Key, covariates: Array | None = None) -> Array:
        predictor = self.predictor(params, covariates)
        if self.trials is None:
            probs = self.expectation(predictor)
            return jax.random.bernoulli(key, probs, (1,)).astype(probs.dtype)
        if not self.equal_trials:
            raise ValueError(
                "To sample, LogisticRegression must know how many trials a row has, and the rows "
                "that it was fitted to differ in that, or were traced. To give every row 20, "
                "sample from model.replace(family=em.LogisticRegression().replace(trials=20.0)). "
                "In place of a bootstrap that has to simulate such data, use em.standard_errors, "
                "or em.select to compare models."
            )
        return binomial.draw(key, self.trials, predictor)


def _has_counts(values: HostArray) -> bool:
    """Whether the last axis of ``values`` holds successes and failures, and not one response."""
    return values.shape[-1] == 2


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
