"""Mixture weights and transition probabilities that depend on the latent covariates.

Row i has the probabilities pᵢⱼ = softmaxⱼ(interceptⱼ + coefⱼ · xᵢ). Adding the same line to every
j changes nothing, so that of j = 0 is kept at zero. A mixture has one such regression, and an HMM
has one for each state that is left, along a leading axis.

The E-step gives the expected counts cᵢⱼ, whose sum over j is Nᵢ. With zᵢ = (1, xᵢ),

    Q = Σᵢⱼ cᵢⱼ log pᵢⱼ,
    gradientⱼ = Σᵢ (cᵢⱼ - Nᵢ pᵢⱼ) zᵢ,
    curvatureⱼₗ = Σᵢ Nᵢ pᵢⱼ (δⱼₗ - pᵢₗ) zᵢ zᵢᵀ.

Q is concave. The M-step takes Newton steps, each halved until Q has risen, up to the maximum.
Inside this file, an array with an entry for each row has the rows on its last axis.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.constraints import Constraint, Real
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.numerics import linalg
from emjax.core.numerics.iteration import converge
from emjax.core.numerics.regression import inverse_root
from emjax.core.optimize.newton import step_length
from emjax.core.types import Array, Fixed, Params, Scalar
from emjax.families.regression.base import Design
from emjax.models.common.probabilities import Probabilities

# The most that a step may move the log odds, on average over the rows that are badly predicted.
# Over a longer step the curvature changes more than 50-fold, and Newton's quadratic says nothing.
_MAX_STEP = 4.0
# A probability below this rules an outcome out with near certainty.
_RULED_OUT = 1e-3
# One certain row may just have extreme covariates. It takes two to report a separation.
_SEPARATED_ROWS = 1.5

SEPARATED = Flaw(
    "the latent covariates rule out a component or a transition in some rows or in all, which is "
    "a separation, so its coefficients run away to infinity",
    "Use fewer components, drop the latent covariate that separates the rows, or fix those "
    "coefficients with fixed=",
    fatal=False,
)
REDUNDANT = Flaw(
    "a latent covariate is constant, duplicated or a combination of others, so the coefficients "
    "are not determined",
    "Drop such latent covariates (the intercept is built in)",
    fatal=False,
)


class FirstIsZero(Real):
    """Any numbers, except that the first along ``axis`` is zero and is not a parameter."""

    axis: int

    event_ndim: ClassVar[int] = 0

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.indices(shape)[self.axis] > 0

    def violation(self, value: np.ndarray) -> str | None:
        first = np.nan_to_num(value.take(0, self.axis))
        return "zero for component or next state 0, the baseline" if first.any() else None


_CONSTRAINTS = FirstIsZero(-1), FirstIsZero(-2)


@dataclasses.dataclass(frozen=True)
class SoftmaxRegression(Probabilities):
    """Probabilities that differ from row to row, and have an intercept and a coef as parameters.

    The methods mean what those of `Probabilities` do. The expected counts have the shape of the
    probabilities, after leading axes that run over the rows.

    Attributes:
        design: a summary of the latent covariates. They are measured from its centre, so that a
            large offset costs no digits.
    """

    design: Design

    @property
    def names(self) -> tuple[str, ...]:
        return f"{self.name}_intercept", f"{self.name}_coef"

    @property
    def constraints(self) -> dict[str, Constraint]:
        return dict(zip(self.names, _CONSTRAINTS, strict=True))

    def like(self) -> dict[str, np.ndarray]:
        shapes = self.shape, (*self.shape, len(self.design.centre))
        return dict(zip(self.names, map(np.zeros, shapes), strict=True))

    def from_probs(self, probs: Array) -> Params:
        intercept = jnp.log(jnp.maximum(probs, numerics.epsilon()))
        return self._as_params(intercept, jnp.zeros((*self.shape, len(self.design.centre))))

    def permute(self, params: Params, order: Array) -> Params:
        index = jnp.ix_(*[order] * len(self.shape))
        return self._as_params(*(params[name][index] for name in self.names))

    # The probabilities.

    def log_probs(self, params: Params, rows: Rows) -> Array:
        return self._lines(params).log_probs(self._offsets(rows))

    def typical(self, params: Params) -> Array:
        return jax.nn.softmax(self._lines(params).level)

    def average(self, params: Params, rows: Rows) -> Array:
        probs = jnp.exp(self.log_probs(params, rows))
        return numerics.weigh(rows.weights, probs).sum(axis=-1) / rows.weights.sum()

    # Q and the M-step.

    def counts(self, responsibilities: Array) -> Array:
        return responsibilities.T

    def q(self, params: Params, counts: Array, rows: Rows) -> Scalar:
        return numerics.weigh(self._rows_last(counts), self.log_probs(params, rows)).sum()

    def maximize(self, params: Params, counts: Array, rows: Rows, fixed: Fixed) -> Params:
        params = self._as_params(*(params[name] for name in self.names))
        if self.shape[-1] == 1:
            return params
        params = parameters.impose(params, fixed, self.constraints)
        problem, reference = self._problem(self._rows_last(counts), rows, fixed)

        # Where the probabilities are all but 0 and 1, Q is nearly linear and Newton's method is
        # slow. If such a start is wrong, equal probabilities are better, so begin there instead.
        zeros = parameters.impose(jax.tree.map(jnp.zeros_like, params), fixed, self.constraints)
        current, neutral = (self._lines(start).rolled(reference) for start in (params, zeros))
        is_worse = (problem.q(current) < problem.q(neutral))[..., None]
        start = _Lines(
            jnp.where(is_worse, neutral.level, current.level),
            jnp.where(is_worse[..., None], neutral.coef, current.coef),
        )

        level, coef = converge(_newton_step, problem, start).rolled(-reference)
        best = self._as_params(level - (coef * self._centre).sum(axis=-1), coef)
        return parameters.impose(best, fixed, self.constraints)

    def log_prior(self, params: Params) -> Scalar:
        return jnp.zeros(())

    # Checking a fit.

    def flaws(
        self, params: Params, rows: Rows, fixed: Fixed, totals: Callable[[], Array]
    ) -> dict[Flaw, Array]:
        if self.shape[-1] == 1:
            return {}
        # Standard errors need weights that count rows, even if the user's add up to 1.
        scale = numerics.effective_count(rows.weights) / rows.weights.sum()
        counts = scale * totals()[..., None, :] * jnp.exp(self.log_probs(params, rows))
        problem, reference = self._problem(counts, rows, fixed)
        # Fixing some coefficients may determine the rest, so warn only if all of them are free.
        all_free = fixed.keys().isdisjoint(self.names)
        return {
            SEPARATED: _is_separated(problem, self._lines(params).rolled(reference)),
            REDUNDANT: jnp.asarray(self.design.redundant) & all_free,
        }

    def rounding(self, params: Params, rows: Rows) -> Scalar:
        intercept, coef = (jnp.abs(params[name]) for name in self.names)
        # The log odds have one error that all rows share, and one that differs between them.
        shared = intercept + (coef * jnp.abs(self._centre)).sum(axis=-1)
        level = jnp.abs(self._lines(params).level)
        own = level[..., None] + linalg.product(coef, jnp.abs(self._offsets(rows)))
        probs = jnp.exp(self.log_probs(params, rows))
        variances = rows.weights * probs * (1 - probs)
        # The residuals sum to zero at the optimum, so the shared error acts only by its square.
        of_shared = numerics.weigh(variances, (numerics.epsilon() * shared[..., None]) ** 2).sum()
        return of_shared + numerics.epsilon() * jnp.sqrt(numerics.weigh(variances, own**2).sum())

    # Conversions between the model's arrays and those of Newton's method.

    @property
    def _centre(self) -> Array:
        return lax.stop_gradient(self.design.centre)

    def _offsets(self, rows: Rows) -> Array:
        """The latent covariates less their centre, ``(p, n)``."""
        return (rows.latent_covariates - self._centre).reshape(-1, len(self._centre)).T

    def _rows_last(self, counts: Array) -> Array:
        return jnp.moveaxis(counts.reshape(-1, *self.shape), 0, -1)

    def _lines(self, params: Params) -> "_Lines":
        intercept, coef = (params[name] for name in self.names)
        return _Lines(intercept + (coef * self._centre).sum(axis=-1), coef)

    def _as_params(self, intercept: Array, coef: Array) -> Params:
        """Subtract the first outcome's line from all the lines, and name the results."""
        lines = intercept - intercept[..., :1], coef - coef[..., :1, :]
        return dict(zip(self.names, lines, strict=True))

    def _problem(self, counts: Array, rows: Rows, fixed: Fixed) -> tuple["_Problem", Array]:
        """Set up Newton's method, with each regression's ``reference`` outcome rolled to the front.

        The line of the reference does not move. If it were a rare outcome, the curvature of the
        others would be nearly singular, so it is the most frequent one. But fixed values are
        relative to outcome 0, which is then the reference.
        """
        intercept, coef = (parameters.is_fixed(fixed, *item) for item in self.like().items())
        free = ~jnp.concatenate([intercept[..., None], coef], axis=-1)[..., 1:, :]
        reference = jnp.where(free.all(axis=(-2, -1)), counts.sum(axis=-1).argmax(axis=-1), 0)
        offsets = jnp.where(rows.weights > 0, self._offsets(rows), 0)
        return _Problem(_roll(counts, reference), offsets, self._centre, free), reference


class _Lines(NamedTuple):
    """The log odds as ``level (..., k)`` + ``coef (..., k, p)`` · (covariates - centre)."""

    level: Array
    coef: Array

    def log_probs(self, offsets: Array) -> Array:
        return jax.nn.log_softmax(self.level[..., None] + linalg.product(self.coef, offsets), -2)

    def rolled(self, first: Array) -> "_Lines":
        return _Lines(_roll(self.level[..., None], first)[..., 0], _roll(self.coef, first))


class _Problem(NamedTuple):
    """All that Newton's method reads. The line of the first outcome does not move.

    Attributes:
        counts: ``(..., k, n)``, the expected counts.
        offsets: ``(p, n)``, the covariates less ``centre``.
        centre: ``(p,)``.
        free: ``(..., k - 1, 1 + p)``, whether each other intercept and coefficient may change.
    """

    counts: Array
    offsets: Array
    centre: Array
    free: Array

    def q(self, lines: _Lines) -> Array:
        return numerics.weigh(self.counts, lines.log_probs(self.offsets)).sum(axis=(-2, -1))


class _Curvature(NamedTuple):
    """The factorised curvature of Q, with respect to the lines of all outcomes but the first.

    Each line turns about a pivot of its own, where its height and its slope are uncorrelated. So
    the curvature is well conditioned wherever the uncertain rows lie.

    Attributes:
        pivot: ``(..., k - 1, p)``, as an offset from the centre.
        features: ``(..., k - 1, 1 + p, n)``, a 1 and then the covariates less the pivot.
        whitener: W, for which Wᵀ W inverts the curvature of the ``(k - 1)(1 + p)`` unknowns.
    """

    pivot: Array
    features: Array
    whitener: Array

    @classmethod
    def of(cls, problem: _Problem, probs: Array) -> "_Curvature":
        totals = problem.counts.sum(axis=-2, keepdims=True)
        # If all predictions are certain, Q has no curvature. A floor far below rounding still gives
        # a direction, along which a wrong prediction can be corrected.
        floor = numerics.epsilon() ** 1.5
        variances = totals * (probs * _others(probs) + floor)[..., 1:, :]
        sums = numerics.matmul(variances, problem.offsets.T)
        mean = numerics.divide(sums, variances.sum(axis=-1, keepdims=True))
        # A line with a fixed intercept turns about the covariates' zero.
        has_intercept = problem.free[..., :1]
        pivot = lax.stop_gradient(jnp.where(has_intercept, mean, -problem.centre))
        centred = problem.offsets - pivot[..., None]
        features = jnp.concatenate([jnp.ones_like(centred[..., :1, :]), centred], axis=-2)

        # The diagonal blocks have a sum of their own, since p - p² loses its digits near p = 1.
        within = numerics.matmul(variances[..., None, :] * features, features.mT)
        weighted = _stacked(probs[..., 1:, None, :] * features)
        between = -numerics.matmul(totals * weighted, weighted.mT)
        *leading, m, width = problem.free.shape
        is_diagonal = np.eye(m, dtype=bool)[:, None, :, None]
        blocks = between.reshape(*leading, m, width, m, width)
        matrix = jnp.where(is_diagonal, within[..., None, :], blocks).reshape(between.shape)

        # Of a covariate that is constant on the rows that count, centring leaves only the rounding
        # error of its mean, which is constant too. Its coefficient must not move.
        constant_part = numerics.divide(within[..., 0, :], within[..., :1, 0]) * within[..., 0, :]
        varies = (constant_part < linalg.diagonal(within) / 2) | (np.arange(width) == 0)
        free = problem.free & (varies | ~has_intercept)
        return cls(pivot, features, inverse_root(matrix, free.reshape(*leading, -1)))

    def solve(self, right: Array) -> Array:
        """Multiply ``right (..., k - 1, 1 + p, c)`` by the inverse of the curvature."""
        white = numerics.matmul(self.whitener, _stacked(right))
        return numerics.matmul(self.whitener.mT, white).reshape(right.shape)


def _newton_step(problem: _Problem, lines: _Lines) -> tuple[_Lines, Scalar]:
    """Take one step in every regression. Also return about the most that a row gained."""
    counts, logs = problem.counts, lines.log_probs(problem.offsets)
    probs = jnp.exp(logs)
    curvature = _Curvature.of(problem, probs)
    # This is c - N p, in a form that keeps its digits near p = 1.
    residuals = counts * _others(probs) - _others(counts) * probs
    gradient = (residuals[..., 1:, None, :] * curvature.features).sum(axis=-1)
    direction = curvature.solve(gradient[..., None])[..., 0]

    slope = (gradient * direction).sum(axis=(-2, -1))
    change = _with_first((direction[..., None] * curvature.features).sum(axis=-2))
    totals = counts.sum(axis=-2)
    length = _step_length(*lax.stop_gradient((slope, change, logs, residuals, totals)))

    step = jnp.where(length[..., None, None] > 0, length[..., None, None] * direction, 0)
    at_centre = step[..., 0] - (step[..., 1:] * curvature.pivot).sum(axis=-1)
    new = _Lines(lines.level.at[..., 1:].add(at_centre), lines.coef + _with_first(step[..., 1:]))
    return new, numerics.divide(numerics.weigh(length, slope), totals.sum(axis=-1)).max()


def _step_length(
    slope: Array, change: Array, logs: Array, residuals: Array, totals: Array
) -> Array:
    """Find the share of a step that raises Q, if all of it adds ``change`` to the log odds."""
    probs = jnp.exp(logs)
    change -= (probs * change).sum(axis=-2, keepdims=True)

    def gain(length: Array) -> Array:
        # A row's Q falls short of its tangent by log Σⱼ pⱼ exp(xⱼ). Unlike a difference of two
        # values of Q, this keeps its digits for a short step.
        x = length[..., None, None] * change
        short, long = probs * (jnp.expm1(x) - x), jnp.exp(logs + x) - probs * (1 + x)
        shortfall = jnp.log1p(jnp.where(jnp.abs(x) < 1, short, long).sum(axis=-2))
        return length * slope - numerics.weigh(totals, shortfall).sum(axis=-1)

    errors = jnp.abs(residuals)
    mean = numerics.divide((errors * jnp.abs(change)).sum((-2, -1)), errors.sum((-2, -1)))
    longest = jnp.where(slope >= 0, _MAX_STEP / jnp.maximum(mean, _MAX_STEP), 0)
    return step_length(gain, slope, longest=longest)


def _is_separated(problem: _Problem, lines: _Lines) -> Array:
    """Detect separation, in which the best coefficients are infinite.

    In a separated row an outcome is all but ruled out, and yet its log probability is smaller than
    its own standard error.
    """
    logs = lines.log_probs(problem.offsets)
    probs = jnp.exp(logs)
    curvature = _Curvature.of(problem, probs)
    features = curvature.features
    # log pⱼ varies as line j less the mean of the lines under p, which gives three terms.
    mean = probs[..., 1:, None, :] * features
    solved = curvature.solve(mean)
    of_mean = (mean * solved).sum(axis=(-3, -2))[..., None, :]
    cross = (features * solved).sum(axis=-2)
    by_line = curvature.whitener.mT.reshape(*problem.free.shape, -1)
    of_line = (features * numerics.matmul(numerics.matmul(by_line, by_line.mT), features)).sum(-2)
    variance = of_mean + _with_first(of_line - 2 * cross)

    is_separated = ((probs < _RULED_OUT) & (variance > logs**2)).any(axis=-2, keepdims=True)
    return ((problem.counts * is_separated).sum(axis=(-2, -1)) > _SEPARATED_ROWS).any()


def _others(values: Array) -> Array:
    """Replace each outcome's entry of ``values (..., k, n)`` by the sum of the other outcomes'."""
    return linalg.product(1 - jnp.eye(values.shape[-2], dtype=values.dtype), values)


def _roll(values: Array, first: Array) -> Array:
    """Roll the outcomes of ``values (..., k, c)``, so that outcome ``first (...)`` leads."""
    k = values.shape[-2]
    return jnp.take_along_axis(values, ((jnp.arange(k) + first[..., None]) % k)[..., None], -2)


def _with_first(values: Array) -> Array:
    """Put zeros for the first outcome in front of ``values (..., k - 1, c)``."""
    return jnp.concatenate([jnp.zeros_like(values[..., :1, :]), values], axis=-2)


def _stacked(values: Array) -> Array:
    """Join the axes of outcomes and features in ``values (..., k - 1, 1 + p, c)``."""
    return values.reshape(*values.shape[:-3], -1, values.shape[-1])
