"""Linear regression components, with one response or with several."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from emjax.constraints import positive, positive_definite
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Fixed, HostArray, Key, Params, Scalar, Stats
from emjax.families.common.columnwise import REAL
from emjax.families.gaussian import e_step_fast
from emjax.families.gaussian.covariance import LAYOUTS
from emjax.families.gaussian.whitening import Whitening
from emjax.families.regression.base import Regression
from emjax.families.regression.least_squares import coefficients
from emjax.families.regression.multivariate import Multivariate, joint_whitening
from emjax.families.regression.prior import RegressionPrior
from emjax.families.regression.univariate import Univariate
from emjax.priors import NormalInverseWishart


class LinearRegression(Regression):
    """Responses that are normal about a line in the covariates, in ``em.Data(y, covariates=x)``.

    One response is y ~ N(intercept + coef · x, scale²), with the parameters ``intercept (k,)``,
    ``coef (k, p)`` and ``scale (k,)``. Values ``(n, d)`` are d correlated responses,
    y ~ N(intercept + coef x, cov), with ``intercept (k, d)``, ``coef (k, d, p)`` and
    ``cov (k, d, d)``. In an `HMM` whose covariates are the earlier rows, that is a Markov-switching
    vector autoregression.

    The M-step is weighted least squares, and the weighted variance or covariance of its residuals.

    Args:
        prior: an ``em.priors.NormalInverseWishart`` as for the columns of y, or None. Its mean is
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

        Hamilton (1990). Analysis of time series subject to changes in regime. Journal of
        Econometrics 45.
    """

    has_own_checks = True
    constraints = {"scale": positive}
    additive = True
    support = REAL
    #: A summary of the covariates and the responses, once bound to several responses.
    whitening: Whitening | None = None
    #: True on the fast path, which only several responses have.
    raw_moments = False

    def __init__(self, prior: NormalInverseWishart | None = None) -> None:
        super().__init__()
        if prior is not None and not isinstance(prior, NormalInverseWishart):
            raise TypeError(
                "The prior of LinearRegression must be an em.priors.NormalInverseWishart(...) or "
                f"None, not {prior!r}."
            )
        self.prior: Any = prior
        # The root mean square of each response, once the family is bound to data.
        self.unit: float | HostArray = 1.0

    def _steps(self, params: Params) -> Univariate | Multivariate:
        """Choose the steps by the parameters, since an unbound family has seen no responses."""
        return Multivariate(self) if "cov" in params else Univariate(self)

    # The E-step, Q, the prior and the M-step.

    def kernel(self, params: Params) -> Kernel:
        return self._steps(params).kernel(params)

    def expected_log_prob(self, params: Params, stats: Residuals, rows: Rows) -> Scalar:
        return self._steps(params).expected_log_prob(params, stats)

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        lines, cov = coefficients(params), self._steps(params).covariance(params)
        return RegressionPrior.of(self.prior, self.design, lines).log_density(lines, cov)

    def log_prior(self, params: Params) -> Scalar:
        return self.total_log_prior({name: value[None] for name, value in params.items()})

    def maximize(self, params: Params, stats: Residuals, rows: Rows, fixed: Fixed) -> Params:
        params = parameters.impose(params, fixed, self.constraints)
        count = stats.count
        if self.prior is not None:
            prior = RegressionPrior.of(self.prior, self.design, coefficients(params))
            stats, count = stats + prior.pseudo_rows(), count + prior.extra_count()
        new = self._steps(params).maximize(params, stats, count, fixed or {})
        return parameters.impose(new, fixed, self.constraints)

    # Reading the data, and starting values.

    def encode(self, table: Table) -> HostArray:
        return self.support.read(table)

    def survey(self, table: Table, rows: Rows) -> Stats:
        """Summarise the responses and the covariates, and with several responses both together."""
        values = self.encode(table)
        if values.shape[1] == 1:
            return super().survey(table, rows)
        responses = Columns.of(table, rows.weights, joint=True)
        both = numerics.namespace(rows.covariates, values).hstack([rows.covariates, values])
        weights = rows.weights * self.has_response(values)
        joint = Columns.of(Table(both, None, "data"), weights, joint=True)
        return responses, self.survey_covariates(values, rows), joint, rows.holding(values).missing

    def tailor(self, survey: Stats, n_components: int) -> Self:
        responses, covariates, *of_several = survey
        bound = super().tailor((responses, covariates), n_components)
        size = (responses.mean**2 + responses.variance) ** 0.5
        unit = size + (size == 0)
        prior = self.prior and self.prior.completed(responses, n_components, dense=bool(of_several))
        others = {name: c for name, c in self.constraints.items() if name not in ("scale", "cov")}
        if not of_several:
            if self.whitening is not None:  # The family was bound to several responses before.
                bound = bound.replace(whitening=None, constraints=others | {"scale": positive})
            return bound.replace(prior=prior, unit=unit[0])
        joint, has_missing = of_several
        # Adding the surveys of several batches turns the flag into a count.
        has_missing = None if has_missing is None else bool(has_missing)
        return bound.replace(
            prior=prior,
            unit=unit,
            whitening=joint_whitening(joint, len(covariates.mean), has_missing),
            constraints=others | {"cov": positive_definite},
        )

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        steps = Multivariate(self) if rows.values.shape[1] > 1 else Univariate(self)
        return steps.start(key, rows, responsibilities)

    # Densities, samples and imputation.

    def log_prob(self, params: Params, x: Array, covariates: Any = None) -> Scalar:
        return self._steps(params).log_prob(params, x, covariates)

    def draw(self, params: Params, key: Key, covariates: Any = None) -> Array:
        return self.predictor(params, covariates) + self._steps(params).draw_noise(params, key)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        means = self._steps(params).expected_responses(params, rows)
        return numerics.weigh(posterior[:, None], means).sum(axis=0).T

    # Degenerate components, the fast path and round-off.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        # A prior determines the coefficients even of redundant covariates.
        of_design = super().collapses(params, counts, fixed) if self.prior is None else {}
        return of_design | self._steps(params).collapses(params, counts, fixed)

    def shortcut(self) -> Self | None:
        if self.whitening is None or not e_step_fast.is_worthwhile(LAYOUTS["full"], self.whitening):
            return None
        return self.replace(raw_moments=True)

    def row_rounding(self, params: Params) -> Array:
        return self._steps(params).row_rounding(params)

    def least_scale(self, params: Params) -> Array:
        """Return the size, shaped like ``intercept``, below which residuals are rounding error."""
        shared, own = self.predictor_rounding(params)
        # The last term keeps the scale positive for a line that is exactly zero.
        return jax.lax.stop_gradient(shared + own + numerics.epsilon() ** 1.5 * self.unit)
