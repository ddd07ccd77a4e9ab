"""Regression on a sample from which all rows beyond some limits are absent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.numerics import matmul
from emjax.core.optimize.newton import Profile, step_length
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, Params, Scalar
from emjax.models.censored.base import PERFECT_FIT, IntervalRows, LimitedRegression
from emjax.models.censored.truncated_normal import TruncatedNormal

RUNAWAY = Flaw(
    "scale runs away to infinity, because the values are more spread out than any part of a "
    "normal distribution is",
    "Check the limits, transform the response, or fix scale",
)

# A step lowers the precision, 1 / scale², by at most three quarters. So the precision stays
# positive, and the scale at most doubles.
_MIN_PRECISION_CHANGE = -0.75
# The scale has run away once it is this many times the spread of the residuals. No data can tell
# such a density from its limit, which is exponential.
_RUNAWAY_SCALE = 100


class _NewtonStep(NamedTuple):
    """A full Newton step in the natural parameters, and the log-likelihood where it starts.

    Attributes:
        precision_change: the change of 1 / scale², relative to its present value.
        shift: ``(1 + p,)``, the change of the whitened coefficients γ of `Design`, times the ratio
            of the new precision to the present one.
        log_likelihood: at the present parameters.
        slope: the derivative of the log-likelihood along the step.
    """

    precision_change: Scalar
    shift: Array
    log_likelihood: Scalar
    slope: Scalar


class TruncatedRegression(LimitedRegression):
    """y ~ N(intercept + x · coef, scale²), where only rows with y between the limits are sampled.

    The data is ``em.Data(y, covariates=x)``, or ``y`` alone for a truncated normal. The parameters
    are ``intercept ()``, ``coef (p,)`` and ``scale ()``, those of the whole population.

    An E-step could fill in the unseen rows, but EM then stalls if the chance of seeing a row is
    small. So nothing is filled in here, and Q is the log-likelihood itself,

        Q = Σ [log N(y | intercept + x · coef, scale²) - log P(lower ≤ y ≤ upper | x)].

    Q is concave in the natural parameters, (intercept, coef, 1) / scale². The M-step is one
    safeguarded Newton step in them, which moves the expected sums of x y and y² towards the
    observed sums.

    Args:
        lower: the limit from below: a number, one for each row, or None.
        upper: the limit from above, likewise.

    Example:
        Regress the geyser's waiting time on the length of the eruption, as if only waits of over an
        hour had been recorded.

        >>> import emjax as em
        >>> eruptions, waiting = em.datasets.load("faithful").T
        >>> data = em.Data(waiting[waiting > 60.5], covariates=eruptions[waiting > 60.5])
        >>> result = em.fit(em.TruncatedRegression(lower=60.5), data)
        >>> round(float(result.log_likelihood))
        -585

    References:
        Hausman and Wise (1977). Social experimentation, truncated distributions, and efficient
        estimation. Econometrica.
    """

    independent_rows = True
    partial_m_step = ("intercept", "coef", "scale")

    def e_step(self, params: Params, data: DataLike) -> tuple[Scalar, Scalar]:
        rows = self.prepare(data)
        return rows.weights.sum(), self._log_likelihood(params, rows)

    def q(self, params: Params, stats: Scalar, data: DataLike) -> Scalar:
        return self._log_likelihood(params, self.prepare(data))

    def m_step(
        self, params: Params, stats: Scalar, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        rows = self.prepare(data)
        params = parameters.impose(params, fixed, self.constraints)
        step = self._newton_step(params, rows, fixed)
        length = self._step_length(*lax.stop_gradient((params, step, rows, fixed)))
        return self._take_step(params, step, length, rows, fixed)

    def _log_probs(self, latent: TruncatedNormal, scale: Scalar, rows: IntervalRows) -> Array:
        log_kernel = latent.log_kernel((rows.values[:, 0] - latent.mode) / scale)
        return log_kernel - latent.log_integral() - jnp.log(scale)

    def _log_likelihood(self, params: Params, rows: IntervalRows) -> Scalar:
        def of_chunk(rows: IntervalRows) -> Scalar:
            log_probs = self._log_probs(self.within_intervals(params, rows), params["scale"], rows)
            return numerics.weigh(rows.weights, log_probs).sum()

        return self.sum_over(of_chunk, rows)

    def _newton_step(self, params: Params, rows: IntervalRows, fixed: Fixed | None) -> _NewtonStep:
        """Return the full Newton step from ``params``.

        Let z be a row of the design matrix, and r the row's residual in units of the scale. A step
        (b, a) in the natural parameters adds -b r²/2 + a · z r to the log density. As in any
        exponential family, the gradient is the observed sum of the sufficient statistics
        (-r²/2, z r) less its expectation, and the curvature is their covariance.

        The residual r is taken from the least-squares line. The latent mean may be far from all the
        data, and residuals from there would make r and r² nearly collinear.
        """
        design, scale = self.design_of(rows), params["scale"]
        to_line = self._least_squares(params, rows, fixed)

        def expansion(rows: IntervalRows) -> tuple[Scalar, Array, Array]:
            z, weights = design.matrix(rows.covariates), rows.weights
            latent = self.within_intervals(params, rows)
            # u is measured from the mode, so that r = residual_at_mode + u.
            residual_at_mode = latent.distance - matmul(z, to_line) / scale
            observed = (rows.values[:, 0] - latent.mode) / scale
            mean, variance = latent.moments()

            def quadratic(u: Array) -> Array:
                """Return -r²/2 at ``u``, less its expectation."""
                return variance / 2 - (u - mean) * (residual_at_mode + (u + mean) / 2)

            gradient_b = numerics.weigh(weights, quadratic(observed)).sum()
            gradient_a = matmul(weights * (observed - mean), z)
            curvature_bb = (weights * latent.expect(lambda u: quadratic(u) ** 2)).sum()
            curvature_ab = matmul(weights * latent.expect(lambda u: (u - mean) * quadratic(u)), z)
            curvature_aa = matmul(z.T * (weights * variance), z)
            return (
                numerics.weigh(weights, self._log_probs(latent, scale, rows)).sum(),
                jnp.append(gradient_b, gradient_a),
                jnp.block([[curvature_bb, curvature_ab], [curvature_ab[:, None], curvature_aa]]),
            )

        log_likelihood, gradient, curvature = self.sum_over(expansion, rows)
        profile = Profile.of(
            gradient, curvature, lambda right, gram: design.solve(gram, right, fixed)
        )
        # The profile's curvature is a difference, which rounding could make negative.
        profile_curvature = jnp.maximum(profile.curvature, numerics.epsilon() * curvature[0, 0])
        b = jnp.maximum(numerics.divide(profile.gradient, profile_curvature), _MIN_PRECISION_CHANGE)
        b = jnp.where(parameters.is_fixed(fixed, "scale", scale), 0, b)
        direction = profile.direction(b)
        return _NewtonStep(
            precision_change=b,
            shift=scale * direction[1:] + b * to_line,
            log_likelihood=log_likelihood,
            slope=(gradient * direction).sum(),
        )

    def _step_length(
        self, params: Params, step: _NewtonStep, rows: IntervalRows, fixed: Fixed | None
    ) -> Scalar:
        """Return the share of ``step`` that raises the log-likelihood."""

        def gain(length: Scalar) -> Scalar:
            trial = self._take_step(params, step, length, rows, fixed)
            return self._log_likelihood(trial, rows) - step.log_likelihood

        noise = numerics.epsilon() * (abs(step.log_likelihood) + rows.weights.sum())
        return step_length(gain, step.slope, noise=noise)

    def _take_step(
        self,
        params: Params,
        step: _NewtonStep,
        length: Scalar,
        rows: IntervalRows,
        fixed: Fixed | None,
    ) -> Params:
        """Return the parameters after the share ``length`` of ``step``."""
        precision_ratio = 1 + length * step.precision_change
        change = length * step.shift / precision_ratio
        line = self.design_of(rows).apply_change(params, change, fixed)
        return line | {"scale": params["scale"] * lax.rsqrt(precision_ratio)}

    def _least_squares(self, params: Params, rows: IntervalRows, fixed: Fixed | None) -> Array:
        """Return the change of the whitened coefficients that leads to the least-squares line."""
        design = self.design_of(rows)

        def normal_equations(rows: IntervalRows) -> tuple[Array, Array]:
            z = design.matrix(rows.covariates)
            residuals = rows.values[:, 0] - design.mean(params, rows.covariates)
            return matmul(z.T * rows.weights, z), matmul(rows.weights * residuals, z)

        gram, cross = self.sum_over(normal_equations, rows)
        return design.solve(gram, cross, fixed)

    # Simulating, reading the data and checking a fit.

    def draw(self, key: Key, mean: Array, scale: Scalar, lower: Array, upper: Array) -> Array:
        latent = TruncatedNormal.of(mean, scale, lower, upper)
        return jnp.clip(latent.mode + scale * latent.draw(key), lower, upper)

    def read_response(self, table: Table) -> tuple[HostArray, HostArray, HostArray]:
        n, d = table.shape
        if d > 1:
            raise DataError(
                f"data has shape {(n, d)}; expected ({n},) for the response. Pass predictors as "
                "em.Data(response, covariates=...)."
            )
        values = table.numeric()
        lower, upper = self.limits(n, values)
        outside = (values[:, 0] < lower) | (values[:, 0] > upper)
        table.refuse(outside[:, None], "a value between lower and upper, as a truncated sample has")
        return values[:, 0], lower, upper

    def flaws(self, params: Params, data: IntervalRows, fixed: Fixed) -> dict[Flaw, Array]:
        design, weights = self.design_of(data), data.weights
        # Both checks use the residuals from the least-squares line.
        residuals = data.values[:, 0] - design.mean(params, data.covariates)
        residuals -= matmul(
            design.matrix(data.covariates), self._least_squares(params, data, fixed)
        )
        spread = jnp.sqrt((weights * residuals**2).sum() / weights.sum())
        perfect = self.fits_perfectly(params, data, residuals, fixed)
        scale_is_free = ~parameters.is_fixed(fixed, "scale", params["scale"])
        runaway = scale_is_free & ~perfect & (params["scale"] > _RUNAWAY_SCALE * spread)
        return {RUNAWAY: runaway, PERFECT_FIT: perfect}
