"""The sufficient statistics and the M-step of linear regressions with normal errors.

The regression is y = B x + noise, with ``d`` responses y, ``p`` regressors x and coefficients
B ``(d, p)``. Every array may have leading axes, written ``...``, which hold separate regressions.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import LOG_2PI, linalg, matmul
from emjax.core.numerics.moments import Moments, Statistic
from emjax.core.runtime import settings
from emjax.core.types import Array, HostArray, Scalar

# The most times that the coefficients and the covariance are improved in turn. They usually agree
# after a few rounds, and an M-step that stops early still raises Q.
_MOST_ROUNDS = 64


class Residuals(Statistic):
    """Weighted sums of the regressors u and of the residuals r = y - origin x.

    Sums of y itself would lose the digits of the noise wherever x explains most of y. So the
    residuals are taken from coefficients near the best ones, usually those of the E-step.

    Attributes:
        origin: ``(..., d, p)``, the coefficients that the residuals are taken from.
        count: ``(...)``, the total weight Σ w.
        gram: ``(..., p, p)``, Σ w u uᵀ. A leading axis may have length 1 if the regressions along
            it share their regressors, and the matrix is then factorised only once.
        cross: ``(..., d, p)``, Σ w r uᵀ.
        squares: ``(..., d, d)``, Σ w r rᵀ.
        centre: None, in which case u = x. If the first regressor is the constant 1, this may be
            a point ``(..., p)`` whose first entry is zero, and then u = x - centre. Covariates far
            from zero then lose no digits. Coefficients always refer to x, not to u.
    """

    origin: Array
    count: Array
    gram: Array
    cross: Array
    squares: Array
    centre: Array | None = None

    @classmethod
    def from_moments(cls, origin: Array, moments: Moments) -> "Residuals":
        """Make the centred sums of a regression whose first regressor is the constant 1.

        Args:
            origin: ``(..., d, p)``, the intercepts and then the slopes.
            moments: of the ``p - 1`` covariates followed by the ``d`` residuals from ``origin``.
        """
        p = origin.shape[-1]
        leading = [(0, 0)] * moments.count.ndim
        # The constant has no scatter about its mean, so it adds a row and a column of zeros.
        mean = jnp.pad(moments.mean, [*leading, (1, 0)])
        scatter = jnp.pad(moments.scatter, [*leading, (1, 0), (1, 0)])
        is_covariate = np.arange(mean.shape[-1]) < p
        centred_mean = jnp.where(is_covariate, np.arange(mean.shape[-1]) == 0, mean)
        sums = scatter + _outer(moments.count[..., None] * centred_mean, centred_mean)
        gram, cross, squares = sums[..., :p, :p], sums[..., p:, :p], sums[..., p:, p:]
        return cls(origin, moments.count, gram, cross, squares, centre=mean[..., :p])

    def about(self, coefficients: Array) -> "Residuals":
        """Return the sums of the same rows, with residuals taken from other ``coefficients``."""
        shift = self._on_centred(coefficients - self.origin)
        cross = self.cross - matmul(shift, self.gram)
        squares = self.squares - linalg.symmetrize(matmul(shift, (self.cross + cross).mT))
        return self.replace(origin=coefficients, cross=cross, squares=squares)

    # Q.

    def log_density(self, coefficients: Array, cov: Array) -> Array:
        """Return Σ w log N(y | coefficients x, cov) for each regression, ``(...)``."""
        return _normal_log_density(self.count, self.about(coefficients).squares, cov)

    # The M-step.

    def least_squares(self, free: HostArray | None = None, precision: Array | None = None) -> Array:
        """Return the coefficients that fit best, changing only the ``free`` entries of `origin`.

        The coefficient of a regressor that does not vary keeps its value, as do all those of a
        regression without rows.

        Args:
            free: booleans that broadcast against ``(..., d, p)``; None if all entries are free.
            precision: ``(..., d, d)``, the inverse covariance of the noise. It matters only if
                the noise is correlated and the responses differ in which entries are free.
        """
        return self.origin + self._least_squares_step(free, precision)

    def covariance(self, coefficients: Array, otherwise: Array) -> Array:
        """Return the best noise covariance given ``coefficients``, or ``otherwise`` if no rows."""
        squares = linalg.symmetrize(self.about(coefficients).squares)
        # Moving to other coefficients subtracts from the squares, and rounding can then leave them
        # indefinite. Where that is a danger, the largest rounding error is added to the diagonal.
        # Adding it always would make a tiny eigenvalue grow, and the likelihood fall, at each step.
        jitter = 2 * numerics.epsilon() * jnp.eye(squares.shape[-1]) * self.squares
        is_definite = jnp.isfinite(linalg.whiten(lax.stop_gradient(squares - jitter))[1])
        squares += jnp.where(is_definite[..., None, None], 0, jitter)
        return numerics.divide(squares, self.count[..., None, None], otherwise)

    def maximize(
        self, coefficients: Array, cov: Array, fixed: Array | None, fixed_cov: Array | None
    ) -> tuple[Array, Array]:
        """Return the coefficients and the covariance that have the largest `log_density`.

        Args:
            coefficients: ``(..., d, p)``, the current ones.
            cov: ``(..., d, d)``, the current one.
            fixed: the values of the fixed coefficients, with NaN for the free ones; or None.
            fixed_cov: the covariance where it is fixed, and NaN or None where it is free.
        """

        def best_cov(coefficients: Array) -> Array:
            return _impose(fixed_cov, self.covariance(coefficients, cov))

        if fixed is None:
            coefficients = self.about(coefficients).least_squares()
            return coefficients, best_cov(coefficients)

        # With single entries fixed, the best values of the others depend on the covariance. So
        # the coefficients and the covariance are improved in turn until the gain is only rounding.
        free = jnp.isnan(fixed)

        def improve(coefficients: Array, cov: Array, improving: Array) -> tuple[Array, ...]:
            whitener = linalg.whiten(cov)[0]
            precision = matmul(whitener.mT, whitener)
            sums = self.about(coefficients)
            step = sums._least_squares_step(free, precision)
            gain = (sums._on_centred(step) * matmul(precision, sums.cross)).sum(axis=(-2, -1))
            above_rounding = gain > (8 * numerics.epsilon()) ** 2 * self.count
            coefficients = coefficients + jnp.where(improving[..., None, None], step, 0)
            return coefficients, best_cov(coefficients), improving & above_rounding

        def improve_if_needed(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            return lax.cond(numerics.anywhere(state[2]), improve, lambda *same: same, *state)

        # A loop of fixed length, unlike a while loop, can be differentiated in reverse mode.
        coefficients = _impose(fixed, coefficients)
        state = coefficients, best_cov(coefficients), free.any(axis=(-2, -1))
        return lax.fori_loop(0, _MOST_ROUNDS, improve_if_needed, state)[:2]

    def _least_squares_step(self, free: HostArray | None, precision: Array | None) -> Array:
        """Solve the normal equations for the change from `origin` to `least_squares`."""
        free = np.ones((1, self.origin.shape[-1]), bool) if free is None else free
        sums = self
        if self.centre is not None:
            # A line with a fixed intercept turns about x = 0, and not about the centre.
            centre = jnp.where(free[..., :1].all(axis=-2), self.centre, 0)
            sums = self._centred_at(centre)
            free = free & varies(linalg.diagonal(sums.gram), sums.count, centre)[..., None, :]

        if precision is None:
            # Each response is a regression of its own.
            root = inverse_root(sums.gram[..., None, :, :], free)
            step = matmul(matmul(sums.cross[..., None, :], root.mT), root)
        else:
            # Generalised least squares: one system in all d p coefficients, row after row.
            flat = (*self.origin.shape[:-2], self.origin.shape[-2] * self.origin.shape[-1])
            kronecker = precision[..., :, None, :, None] * sums.gram[..., None, :, None, :]
            free = jnp.broadcast_to(free, self.origin.shape).reshape(flat)
            root = inverse_root(kronecker.reshape(*flat, -1), free)
            gradient = matmul(precision, sums.cross).reshape(flat)
            step = matmul(matmul(gradient[..., None, :], root.mT), root)
        return sums._on_centred(step.reshape(self.origin.shape), inverse=True)

    # Combining the sums of separate rows.

    def __add__(self, other: "Residuals") -> "Residuals":
        # Keep the origin of the side with more weight. The other side may be empty, and its origin
        # then means nothing. Some methods subtract statistics, so a weight can be negative.
        heavier = jnp.abs(self.count) >= jnp.abs(other.count)
        origin = jnp.where(heavier[..., None, None], self.origin, other.origin)
        a, b = self.about(origin), other.about(origin)
        count = a.count + b.count
        if a.centre is not None and b.centre is not None:
            # Centre both sides on their joint mean, reached by a step from the heavier side.
            centre = jnp.where(heavier[..., None], a.centre, b.centre)
            offsets = a.count[..., None] * (a.centre - centre)
            offsets += b.count[..., None] * (b.centre - centre)
            centre += numerics.divide(offsets, count[..., None])
            a, b = a._centred_at(centre), b._centred_at(centre)
        gram, cross, squares = a.gram + b.gram, a.cross + b.cross, a.squares + b.squares
        return Residuals(origin, count, gram, cross, squares, a.centre)

    def __mul__(self, factor: Scalar | float) -> "Residuals":
        sums = self.count, self.gram, self.cross, self.squares
        return Residuals(self.origin, *(factor * part for part in sums), self.centre)

    # Centring.

    def _on_centred(self, coefficients: Array, *, inverse: bool = False) -> Array:
        """Convert coefficients of x to those of u, or back. Only the intercepts change."""
        if self.centre is None:
            return coefficients
        offset = (coefficients * self.centre[..., None, :]).sum(axis=-1, keepdims=True)
        is_intercept = np.arange(coefficients.shape[-1]) == 0
        return coefficients + jnp.where(is_intercept, -offset if inverse else offset, 0)

    def _centred_at(self, centre: Array) -> "Residuals":
        """Return the sums of the same rows with u = x - ``centre``."""
        assert self.centre is not None
        # The new u is the old one plus `shift` times its first entry, which is 1.
        shift = self.centre - centre
        gram = self.gram + _outer(self.gram[..., 0], shift)
        gram += _outer(shift, gram[..., 0, :])
        cross = self.cross + _outer(self.cross[..., 0], shift)
        return self.replace(gram=gram, cross=cross, centre=centre)


def varies(scatter: Array, count: Array, centre: Array) -> Array:
    """Tell which covariates have more ``scatter`` about ``centre`` than their rounding explains."""
    return scatter > count[..., None] * (numerics.epsilon() * centre) ** 2


def inverse_root(gram: Array, free: HostArray | bool = True) -> Array:
    """Factorise normal equations: return W such that Wᵀ W inverts the ``free`` part of ``gram``.

    The diagonal is raised by the size of the matrix's rounding error. That keeps a step finite
    where regressors are collinear, and does not move the point at which the step is zero.

    Args:
        gram: ``(..., p, p)``, positive semidefinite.
        free: ``(..., p)``, which unknowns to solve for. W has zero columns for the others, and for
            those whose diagonal entry is too small to invert.
    """
    p, eps = gram.shape[-1], numerics.epsilon()
    diagonal = linalg.diagonal(gram)
    solved = (diagonal > jnp.finfo(gram.dtype).tiny / eps) & free
    damping = jnp.where(solved, (4 + p) * eps * diagonal, 1)
    matrix = jnp.where(solved[..., None] & solved[..., None, :], gram, 0)
    whitener, _ = linalg.whiten(matrix + damping[..., None] * np.eye(p, dtype=gram.dtype))
    return whitener * solved[..., None, :]


@jax.custom_jvp
def _normal_log_density(count: Array, squares: Array, cov: Array) -> Array:
    """Return Σ w log N(r | 0, cov), given Σ w and Σ w r rᵀ."""
    whitener, log_det = linalg.whiten(cov)
    distance = (matmul(whitener, squares) * whitener).sum(axis=(-2, -1))
    return -0.5 * (count * (cov.shape[-1] * LOG_2PI + log_det) + distance)


@_normal_log_density.defjvp
@settings.derivative_rule
def _normal_log_density_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    # Differentiating the loop inside `linalg.whiten` would compile to a far larger program.
    count, squares, cov = primals
    d_count, d_squares, d_cov = tangents
    whitener, log_det = linalg.whiten(cov)
    precision = matmul(whitener.mT, whitener)
    normaliser = cov.shape[-1] * LOG_2PI + log_det
    distance = (matmul(whitener, squares) * whitener).sum(axis=(-2, -1))
    by_cov = count[..., None, None] * precision - matmul(matmul(precision, squares), precision)
    change = (precision * d_squares + linalg.symmetrize(by_cov) * d_cov).sum(axis=(-2, -1))
    return -0.5 * (count * normaliser + distance), -0.5 * (d_count * normaliser + change)


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _impose(fixed: Array | None, value: Array) -> Array:
    return value if fixed is None else jnp.where(jnp.isnan(fixed), value, fixed)
