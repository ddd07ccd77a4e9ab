"""The statistics of a regression, in a basis in which its noise is standard normal.

The gradient of Q compares the residuals' mean square with the noise covariance. If that is nearly
singular, the difference in its smallest direction is lost in the rounding of the largest. Whitened
residuals have the same size in every direction, so they keep it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.numerics import linalg, matmul
from emjax.core.numerics.moments import Statistic
from emjax.core.types import Array, Scalar
from emjax.models.common.residuals import Residuals


class Basis(NamedTuple):
    """The regression y = coefficients x + root z, with z standard normal.

    Attributes:
        coefficients: ``(d, p)``.
        cov: ``(d, d)``, of the noise.
        root: its Cholesky factor.
        whitener: the inverse of ``root``.
        log_det: of ``cov``.
    """

    coefficients: Array
    cov: Array
    root: Array
    whitener: Array
    log_det: Scalar


class WhitenedResiduals(Statistic):
    """Expected sums of z = whitener (y - coefficients x), for the parameters of an E-step.

    Attributes:
        basis: those parameters.
        sums: the regression of z on x, with an origin of zero.
    """

    basis: Basis
    sums: Residuals

    @classmethod
    def of(
        cls, coefficients: Array, cov: Array, count: Scalar, moments: tuple[Array, Array, Array]
    ) -> "WhitenedResiduals":
        """From the total weight, and the ``moments`` Σ w x xᵀ, Σ w z xᵀ and Σ w z zᵀ."""
        basis = Basis(coefficients, cov, linalg.cholesky(cov), *linalg.whiten(cov))
        return cls(basis, Residuals(jnp.zeros_like(coefficients), count, *moments))

    def unwhitened(self) -> Residuals:
        """The same sums in the units of y."""
        return _transform(self.sums, self.basis.root).replace(origin=self.basis.coefficients)

    def log_density(self, coefficients: Array, cov: Array) -> Scalar:
        """Σ w E log N(y | coefficients x, cov)."""
        basis, whitener = self.basis, self.basis.whitener
        # Only changes are whitened, so the E-step's own parameters give exactly 0 and I.
        shift = matmul(whitener, coefficients - basis.coefficients)
        relative_cov = jnp.eye(len(cov)) + matmul(matmul(whitener, cov - basis.cov), whitener.T)
        return self.sums.log_density(shift, relative_cov) - self.sums.count * basis.log_det / 2

    def __add__(self, other: "WhitenedResiduals") -> "WhitenedResiduals":
        heavier = jnp.abs(self.sums.count) >= jnp.abs(other.sums.count)
        basis = numerics.select(heavier, self.basis, other.basis)
        return WhitenedResiduals(basis, self._sums_in(basis) + other._sums_in(basis))

    def __mul__(self, factor: Scalar) -> "WhitenedResiduals":
        return WhitenedResiduals(self.basis, self.sums * factor)

    def _sums_in(self, basis: Basis) -> Residuals:
        own = self.basis
        change = jnp.eye(len(own.root)) + matmul(basis.whitener, own.root - basis.root)
        origin = matmul(basis.whitener, own.coefficients - basis.coefficients)
        return _transform(self.sums, change).replace(origin=origin).about(jnp.zeros_like(origin))


def _transform(sums: Residuals, matrix: Array) -> Residuals:
    """The sums of ``matrix`` times each residual."""
    squares = matmul(matmul(matrix, sums.squares), matrix.T)
    return sums.replace(cross=matmul(matrix, sums.cross), squares=squares)
