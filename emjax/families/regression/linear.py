"""Linear regression components."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from emjax.constraints import positive
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.numerics import LOG_2PI, linalg
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Fixed, HostArray, Key, Params, Scalar
from emjax.families.common.columnwise import REAL
from emjax.families.common.spurious import is_spurious
from emjax.families.regression.base import Regression
from emjax.families.regression.least_squares import weighted_moments
from emjax.priors import NormalInverseWishart

_CURE = "Use fewer components, or pass prior=em.priors.NormalInverseWishart() to the family"
EXACT = Flaw("a component's line passes through its rows exactly, to within rounding", _CURE)
SPURIOUS = Flaw("a component fits a few rows that happen to line up inside another", _CURE)

# A start's scale is this multiple of the geometric mean of the absolute residuals. For normal
# residuals the standard deviation is 1.9 times that mean, so a start is a little narrow.
_SCALE_PER_GEOMETRIC_MEAN = 1.5
# In that mean, a residual counts as at least this share of the scale of the rows that the line was
# fitted to. A row that lies exactly on the line would otherwise make the mean zero.
_LEAST_RESIDUAL = 0.1


class LinearRegression(Regression):
    """A response y ~ N(intercept + coef · x, scale²), given ``em.Data(y, covariates=x)``.

    The parameters are ``intercept (k,)``, ``coef (k, p)`` and ``scale (k,)``. With N a component's
    total weight and R its weighted sum of squared residuals,

        Q = -½ Σₖ [N log(2π scale²) + R / scale²],

    which is largest at the weighted least-squares line and scale² = R / N.

    Args:
        prior: an ``em.priors.NormalInverseWishart`` as for the one column y, or None. Its mean is
            that of the line at the covariates' mean. Each coefficient, times its covariate's
            standard deviation, is normal about zero with the same shrinkage.

    Example:
        >>> import emjax as em
        >>> x, y = em.datasets.load("tone").T
        >>> result = em.fit(em.Mixture(em.LinearRegression(), 2), em.Data(y, covariates=x))
        >>> sorted(round(abs(float(slope))) for slope in result.params["coef"][:, 0])
        [0, 1]

    References:
        DeSarbo and Cron (1988). A maximum likelihood methodology for clusterwise linear
        regression. Journal of Classification 5.
    """

    has_own_checks = True
    constraints = {"scale": positive}
    additive = True
    support = REAL

    def __init__(self, prior: NormalInverseWishart | None = None) -> None:
        super().__init__()
        if prior is not None and not isinstance(prior, NormalInverseWishart):
            raise TypeError(
                "The prior of LinearRegression must be an em.priors.NormalInverseWishart(...) or "
                f"None, not {prior!r}."
            )
        self.prior: Any = prior
        # The root mean square of the response, once the family is bound to data.
        self.unit: float | HostArray = 1.0

    def log_prob(self, params: Params, x: Array, covariates: Any = None) -> Scalar:
        predictor = self.predictor(params, covariates)
        return REAL.total(lambda y: _log_normal(y - predictor, params["scale"]), x)

    def draw(self, params: Params, key: Key, covariates: Any = None) -> Array:
        return self.predictor(params, covariates) + params["scale"] * jax.random.normal(key, (1,))

    def tailor(self, survey: tuple[Columns, Columns], n_components: int) -> Self:
        bound = super().tailor(survey, n_components)
        response = survey[0]
        size = (response.mean[0] ** 2 + response.variance[0]) ** 0.5
        prior = self.prior and self.prior.completed(response, n_components, dense=False)
        return bound.replace(prior=prior, unit=size + (size == 0))

    # The E-step, Q and the M-step.

    def kernel(self, params: Params) -> Kernel:
        def residuals(rows: Rows) -> tuple[Array, Array]:
            assert rows.covariates is not None
            y, observed, _ = REAL.split(rows.values[:, 0])
            return jnp.where(observed, y - self.predictor(params, rows.covariates), 0), observed

        def log_densities(rows: Rows) -> Array:
            residual, observed = residuals(rows)
            return jnp.where(observed, _log_normal(residual, params["scale"][:, None]), 0)

        def sums(rows: Rows, responsibilities: Array) -> Residuals:
            assert rows.covariates is not None
            residual, observed = residuals(rows)
            x = jnp.broadcast_to(rows.covariates.T, (*params["coef"].shape, len(observed)))
            columns = jnp.concatenate([x, residual[:, None]], axis=1)
            moments = weighted_moments(columns, responsibilities * observed)
            return Residuals.from_moments(_coefficients(params), moments)

        return Kernel(log_densities, sums, width=params["coef"].shape[1] + 1)

    def expected_log_prob(self, params: Params, stats: Residuals, rows: Rows) -> Scalar:
        scale = params["scale"]
        normaliser = stats.count * (LOG_2PI + 2 * jnp.log(scale))
        return -0.5 * (normaliser + _sum_of_squares(stats, params) / scale**2).sum()

    def maximize(self, params: Params, stats: Residuals, rows: Rows, fixed: Fixed) -> Params:
        params = parameters.impose(params, fixed, self.constraints)
        count = stats.count
        if self.prior is not None:
            stats += self._prior_statistics(params)
            count = count + self._prior_count(params)
        stats = stats.about(_coefficients(params))
        is_fixed = {name: parameters.is_fixed(fixed, name, params[name]) for name in params}
        best = stats.least_squares(free=~_coefficients(is_fixed))
        line = {"intercept": best[:, 0, 0], "coef": best[:, 0, 1:]}

        # The new sum of squares is the old one less what the step removed. After a long step it
        # is therefore known only to within the rounding of the old one.
        rounding = 8 * numerics.epsilon() * stats.squares[:, 0, 0]
        squares = jnp.maximum(_sum_of_squares(stats, line), rounding)
        variance = numerics.divide(squares, count, params["scale"] ** 2)
        scale = jnp.sqrt(jnp.maximum(variance, self._least_scale(line) ** 2))
        return parameters.impose(line | {"scale": scale}, fixed, self.constraints)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        assert rows.covariates is not None
        k, p = len(responsibilities), rows.covariates.shape[1]
        y = rows.values[:, 0]
        weights = self.starting_weights(key, rows, responsibilities, p + 2)
        mean = numerics.divide(numerics.matmul(weights, jnp.nan_to_num(y)), weights.sum(axis=1))
        flat = {"intercept": mean, "coef": jnp.zeros((k, p)), "scale": jnp.ones(k)}
        params = self.maximize(flat, self.collect(flat, rows, weights), rows, {})

        # Estimate each line's scale from the rows that are nearest to that line. The geometric
        # mean of their distances is hardly moved by the few that are far away.
        distance = jnp.abs(y - self.predictor(params, rows.covariates))
        is_active = responsibilities.any(axis=1, keepdims=True)
        nearest = jnp.where(is_active, distance, jnp.inf).argmin(axis=0)
        is_nearest = jnp.arange(k)[:, None] == nearest
        shares = is_nearest * responsibilities.sum(axis=0)
        logs = jnp.log(jnp.fmax(distance, _LEAST_RESIDUAL * params["scale"][:, None]))
        mean_log = numerics.divide((shares * logs).sum(1), shares.sum(1), jnp.log(params["scale"]))
        return params | {"scale": _SCALE_PER_GEOMETRIC_MEAN * jnp.exp(mean_log)}

    # The prior. It is conjugate, so it acts as extra rows in every component.

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        stats = self._prior_statistics(params)
        half_df, variance = self.prior.df / 2, params["scale"] ** 2
        # The normalising constants of the variance's prior and of the coefficients' prior.
        inverse_gamma = half_df * jnp.log(stats.squares[:, 0, 0] / 2) - gammaln(half_df)
        normal = 0.5 * (jnp.log(linalg.diagonal(stats.gram)) - LOG_2PI).sum(axis=1)
        exponent = self._prior_count(params) * jnp.log(variance)
        exponent += _sum_of_squares(stats, params) / variance
        return (inverse_gamma + normal - exponent / 2).sum()

    def log_prior(self, params: Params) -> Scalar:
        return self.total_log_prior({name: value[None] for name, value in params.items()})

    def _prior_statistics(self, params: Params) -> Residuals:
        """Return the sums of the extra rows, which scatter about a flat line at the prior mean."""
        if self.design is None:
            raise ValueError(
                "The prior of LinearRegression is scaled to the data. Use the fitted model, "
                "result.model, or model.bind(data)."
            )
        k, p = params["coef"].shape
        variance = linalg.diagonal(self.design.cov)
        variance = jnp.where(variance > 0, variance, 1)
        of_one = Residuals(
            origin=jnp.append(self.prior.mean, jnp.zeros(p))[None],
            count=jnp.asarray(self.prior.shrinkage),
            gram=self.prior.shrinkage * jnp.diag(jnp.append(1, variance)),
            cross=jnp.zeros((1, 1 + p)),
            squares=jnp.reshape(self.prior.scale, (1, 1)),
            centre=jnp.append(0, self.design.centre),
        )
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (k, *part.shape)), of_one)

    def _prior_count(self, params: Params) -> Array:
        """Return what the prior adds to N: df + 2 for the variance and 1 for each coefficient."""
        return self.prior.df + params["coef"].shape[1] + 3

    # Checks of a finished fit, and rounding errors.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        if self.prior is not None or self.design is None:
            return {}
        scale, coef, level = params["scale"], params["coef"], self.predictor_at_centre(params)
        is_free = ~parameters.is_fixed(fixed, "scale", scale)
        # The mean squared distance between each pair of lines, over the data's covariates.
        differences = coef[:, None] - coef
        separation = numerics.einsum("ijp,pq,ijq->ij", differences, self.design.cov, differences)
        separation += (level[:, None] - level) ** 2
        variance, n_free = scale**2, coef.shape[1] + 1
        thinness, distances = variance / variance[:, None], separation / variance
        spurious = is_spurious(counts, thinness, distances, n_free, rows_needed=n_free + 1)
        return super().collapses(params, counts, fixed) | {
            EXACT: (is_free & (scale < 2 * self._least_scale(params))).any(),
            SPURIOUS: (is_free & spurious).any(),
        }

    def row_rounding(self, params: Params) -> Array:
        shared, own = self.predictor_rounding(params)
        # At the best line the residuals sum to zero, so an error that all rows share has no
        # first-order effect.
        return own / (4 * params["scale"]) + (shared / params["scale"]) ** 2

    def _least_scale(self, params: Params) -> Array:
        """Return the scale ``(k,)`` below which residuals are nothing but rounding error."""
        shared, own = self.predictor_rounding(params)
        # The last term keeps the scale positive for a line that is exactly zero.
        return jax.lax.stop_gradient(shared + own + numerics.epsilon() ** 1.5 * self.unit)


def _coefficients(params: Params) -> Array:
    """Join the intercepts and slopes as `Residuals` takes them, ``(k, 1, 1 + p)``."""
    return jnp.column_stack([params["intercept"], params["coef"]])[:, None]


def _sum_of_squares(stats: Residuals, params: Params) -> Array:
    """Return Σ w (y - intercept - coef · x)² for each component, ``(k,)``."""
    return stats.about(_coefficients(params)).squares[:, 0, 0]


def _log_normal(residual: Array, scale: Array) -> Array:
    return -0.5 * (LOG_2PI + (residual / scale) ** 2) - jnp.log(scale)
