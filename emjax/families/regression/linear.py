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
from emjax.core.numerics.moments import Moments, Statistic
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import REAL
from emjax.families.common.spurious import accidents
from emjax.families.regression.base import Regression
from emjax.families.regression.least_squares import NormalEquations, weighted_moments
from emjax.priors import NormalInverseWishart

_CURE = "Use fewer components, or pass prior=em.priors.NormalInverseWishart() to the family"
EXACT = Flaw("a component's line passes through its rows exactly, to within rounding", _CURE)
ACCIDENT = Flaw("a component fits a few rows that happen to line up inside another", _CURE)


class Residuals(Statistic):
    """The moments of (x, y - coef · x). Those of (x, y) would lose the scatter about a tight line.

    Attributes:
        coef: ``(k, p)``, any slopes near the best.
        moments: of ``p + 1`` columns.
    """

    coef: Array
    moments: Moments

    def against(self, coef: Array) -> Moments:
        """The moments for other slopes."""
        m, xp = self.moments, numerics.namespace(self, coef)
        change = xp.pad(self.coef - coef, [(0, 0), (0, 1)])
        last = xp.arange(change.shape[1]) == coef.shape[1]
        scatter = m.scatter + last * (m.scatter * change[:, None]).sum(axis=2, keepdims=True)
        scatter += last[:, None] * (scatter * change[..., None]).sum(axis=1, keepdims=True)
        return Moments(m.count, m.mean + last * (m.mean * change).sum(1, keepdims=True), scatter)

    def squares(self, params: Params) -> Array:
        """Σ (y - intercept - coef · x)², ``(k,)``."""
        m = self.against(params["coef"])
        return m.scatter[:, -1, -1] + m.count * (m.mean[:, -1] - params["intercept"]) ** 2

    def __add__(self, other: "Residuals") -> "Residuals":
        heavier = (self.moments.count >= other.moments.count)[:, None]
        coef = numerics.namespace(self, other).where(heavier, self.coef, other.coef)
        return Residuals(coef, self.against(coef) + other.against(coef))

    def __mul__(self, factor: Any) -> "Residuals":
        return Residuals(self.coef, self.moments * factor)


class LinearRegression(Regression):
    """A response y ~ N(intercept + coef · x, scale²), given ``em.Data(y, covariates=x)``.

    The parameters are ``intercept (k,)``, ``coef (k, p)`` and ``scale (k,)``. With R the weighted
    sum of squared residuals, Q = -½ Σ [N log(2π scale²) + R / scale²], which is largest at the
    weighted least-squares line and scale² = R / N.

    Args:
        prior: an ``em.priors.NormalInverseWishart`` as for the one column y, or None. Its mean is
            that of the line at the covariates' mean. Each coefficient, times its covariate's
            standard deviation, is normal about zero with the same shrinkage.
    """

    constraints = {"scale": positive}
    additive = True
    support = REAL

    def __init__(self, prior: Any = None) -> None:
        super().__init__()
        if prior is not None and not isinstance(prior, NormalInverseWishart):
            raise TypeError(
                "The prior of LinearRegression must be an em.priors.NormalInverseWishart(...) or "
                f"None, not {prior!r}."
            )
        self.prior: Any = prior
        self.unit: Any = 1.0

    def log_prob(self, params: Params, x: Array, covariates: Any = None) -> Scalar:
        return REAL.total(
            lambda y: _log_normal(y - self.predictor(params, covariates), params["scale"]), x
        )

    def draw(self, params: Params, key: Key, covariates: Any = None) -> Array:
        return self.predictor(params, covariates) + params["scale"] * jax.random.normal(key, (1,))

    def tailor(self, survey: tuple[Columns, Columns], n_components: int) -> Self:
        response, bound = survey[0], super().tailor(survey, n_components)
        size = (response.mean[0] ** 2 + response.variance[0]) ** 0.5
        prior = self.prior and self.prior.completed(response, n_components, dense=False)
        return bound.replace(prior=prior, unit=size + (size == 0))

    # The steps.

    def kernel(self, params: Params) -> Kernel:
        def residuals(rows: Rows) -> tuple[Array, Array]:
            y, observed, _ = REAL.split(rows.values[:, 0])
            return jnp.where(observed, y - self.predictor(params, rows.covariates), 0), observed

        def log_densities(rows: Rows) -> Array:
            residual, observed = residuals(rows)
            return jnp.where(observed, _log_normal(residual, params["scale"][:, None]), 0)

        def sums(rows: Any, responsibilities: Array) -> Residuals:
            residual, observed = residuals(rows)
            x = jnp.broadcast_to(rows.covariates.T, (*params["coef"].shape, len(observed)))
            columns = jnp.concatenate([x, residual[:, None]], axis=1)
            m = weighted_moments(columns, responsibilities * observed)
            mean = m.mean.at[:, -1].add(params["intercept"])
            return Residuals(params["coef"], m.replace(mean=mean))

        return Kernel(log_densities, sums, width=params["coef"].shape[1] + 1)

    def expected_log_prob(self, params: Params, stats: Residuals, rows: Rows) -> Scalar:
        scale = params["scale"]
        constant = stats.moments.count * (LOG_2PI + 2 * jnp.log(scale))
        return -0.5 * (constant + stats.squares(params) / scale**2).sum()

    def maximize(self, params: Params, stats: Residuals, rows: Rows, fixed: Fixed) -> Params:
        params, count = parameters.impose(params, fixed, self.constraints), stats.moments.count
        if self.prior is not None:
            stats, count = stats + self._imagined(params), count + self._imagined_count(params)
        m = stats.against(params["coef"])
        x = Moments(m.count, m.mean[:, :-1], m.scatter[:, :-1, :-1])
        total = m.count * (m.mean[:, -1] - params["intercept"])
        equations = NormalEquations.of(x, fixed)
        cross = m.scatter[:, :-1, -1] + total[:, None] * (x.mean - equations.pivot)
        step = equations.solve(total, cross)
        line = {name: params[name] + change for name, change in step.items()}
        # What a long step leaves of the squares is known only to the rounding of what it took.
        blur = 8 * numerics.epsilon() * stats.squares(params)
        squares = jnp.maximum(stats.squares(line), blur)
        variance = numerics.divide(squares, count, params["scale"] ** 2)
        scale = jnp.sqrt(jnp.maximum(variance, self._floor(line) ** 2))
        return parameters.impose(line | {"scale": scale}, fixed, self.constraints)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        k, p = len(responsibilities), jnp.shape(rows.covariates)[1]
        y = rows.values[:, 0]
        weights = self.seeds(key, rows, responsibilities, p + 2)
        middle = numerics.divide(numerics.matmul(weights, jnp.nan_to_num(y)), weights.sum(axis=1))
        flat = {"intercept": middle, "coef": jnp.zeros((k, p)), "scale": jnp.ones(k)}
        params = self.maximize(flat, self.collect(flat, rows, weights), rows, {})
        # A line's scale comes from the rows nearest to it, by a mean that far ones barely move.
        distance = jnp.abs(y - self.predictor(params, rows.covariates))
        shares = (jnp.arange(k)[:, None] == distance.argmin(axis=0)) * responsibilities.sum(axis=0)
        logs = jnp.log(jnp.fmax(distance, params["scale"][:, None] / 10))
        typical = numerics.divide((shares * logs).sum(1), shares.sum(1), jnp.log(params["scale"]))
        return params | {"scale": 1.5 * jnp.exp(typical)}

    # The prior, as rows that are imagined in each component.

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        imagined, variance = self._imagined(params), params["scale"] ** 2
        half_df, diagonal = self.prior.df / 2, linalg.diagonal(imagined.moments.scatter)
        inverse_gamma = half_df * jnp.log(diagonal[:, -1] / 2) - gammaln(half_df)
        precisions = diagonal.at[:, -1].set(self.prior.shrinkage)
        normal = 0.5 * (jnp.log(precisions) - LOG_2PI).sum(axis=1)
        varying = (
            self._imagined_count(params) * jnp.log(variance) + imagined.squares(params) / variance
        )
        return (inverse_gamma + normal - varying / 2).sum()

    def log_prior(self, params: Params) -> Scalar:
        return self.total_log_prior({name: value[None] for name, value in params.items()})

    def _imagined(self, params: Params) -> Residuals:
        if self.design is None:
            raise ValueError(
                "The prior of LinearRegression is scaled to the data. Use the fitted model, "
                "result.model, or model.bind(data)."
            )
        (k, _), prior, variance = params["coef"].shape, self.prior, linalg.diagonal(self.design.cov)
        mean = jnp.append(self.design.centre, prior.mean)
        scatter = jnp.append(prior.shrinkage * jnp.where(variance > 0, variance, 1), prior.scale)
        parts = jnp.asarray(prior.shrinkage), mean, jnp.diag(scatter)
        moments = Moments(*(jnp.broadcast_to(part, (k, *part.shape)) for part in parts))
        return Residuals(jnp.zeros_like(params["coef"]), moments)

    def _imagined_count(self, params: Params) -> Array:
        return self.prior.df + params["coef"].shape[1] + 3

    # Judging a fit.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        if self.prior is not None or self.design is None:
            return {}
        scale, coef, level = params["scale"], params["coef"], self.level(params)
        judged, gaps = ~parameters.is_fixed(fixed, "scale", scale), coef[:, None] - coef
        separation = numerics.einsum("ijp,pq,ijq->ij", gaps, self.design.cov, gaps)
        separation += (level[:, None] - level) ** 2
        return super().collapses(params, counts, fixed) | {
            EXACT: (judged & (scale < 2 * self._floor(params))).any(),
            ACCIDENT: (judged & accidents(counts, scale**2, separation, coef.shape[1] + 1)).any(),
        }

    def row_rounding(self, params: Params) -> Array:
        shared, own = self.predictor_rounding(params)
        # At the best line the residuals sum to zero, so a shared error has no first-order effect.
        return own / (4 * params["scale"]) + (shared / params["scale"]) ** 2

    def _floor(self, params: Params) -> Array:
        """The scale ``(k,)`` below which residuals are only rounding."""
        least = numerics.epsilon() ** 1.5 * self.unit
        return jax.lax.stop_gradient(sum(self.predictor_rounding(params), least))


def _log_normal(residual: Array, scale: Array) -> Array:
    return -0.5 * (LOG_2PI + (residual / scale) ** 2) - jnp.log(scale)
