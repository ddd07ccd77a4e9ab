"""The statistics of a state-space model: three regressions, each with whitened residuals.

The gradient of Q compares the residuals' mean square with the noise covariance. If that covariance
is nearly singular, the difference in its smallest direction is lost in the rounding of its largest.
Whitened residuals have the same size in every direction, so they keep that difference.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from emjax.core import numerics
from emjax.core.numerics import linalg, matmul
from emjax.core.numerics.moments import Statistic
from emjax.core.numerics.regression import Residuals
from emjax.core.types import Array, Params, Scalar

#: The three lines of the model, each of which is a regression with the covariance ``<name>_cov``.
EQUATIONS = ("initial", "transition", "observation")


class Equation(NamedTuple):
    """One line of the model, y = coefficients x + root z, where z is standard normal.

    Attributes:
        coefficients: ``(d, p)``.
        cov: ``(d, d)``, the covariance of the noise.
        root: the Cholesky factor of ``cov``.
        whitener: the inverse of ``root``.
    """

    coefficients: Array
    cov: Array
    root: Array
    whitener: Array


@jax.jit  # Several parts of an E-step call this, and it is then traced only once.
def equations(params: Params) -> dict[str, Equation]:
    """Return each of the model's `EQUATIONS` by name, with its covariance factorised."""
    # The factor of a block-diagonal matrix holds the factors of its blocks. One factorisation
    # compiles faster than three.
    joint = block_diag(*(params[f"{name}_cov"] for name in EQUATIONS))
    root, whitener = linalg.cholesky(joint), linalg.whiten(joint)[0]
    found, first = {}, 0
    for name in EQUATIONS:
        cov = params[f"{name}_cov"]
        own = slice(first, first + len(cov))
        found[name] = Equation(coefficients(params, name), cov, root[own, own], whitener[own, own])
        first = own.stop
    return found


def coefficient_names(params: Params, name: str) -> list[str]:
    """Name the parameters that make up one equation's coefficients, from left to right."""
    return (
        ["initial_mean"]
        if name == "initial"
        else [n for n in (name, f"{name}_coef") if n in params]
    )


def coefficients(params: Params, name: str) -> Array:
    """Return the coefficients of one equation: those of the state, and then those of any inputs.

    The first state is regressed on the constant 1.
    """
    return jnp.column_stack([params[own] for own in coefficient_names(params, name)])


class WhitenedResiduals(Statistic):
    """Expected sums of x and of the whitened residuals z = whitener (y - coefficients x).

    Attributes:
        basis: the equation that defines z, which has the parameters of the E-step.
        sums: the statistics of the regression of z on x, with an origin of zero.
    """

    basis: Equation
    sums: Residuals

    @classmethod
    def of(
        cls, basis: Equation, count: Scalar, gram: Array, cross: Array, squares: Array
    ) -> "WhitenedResiduals":
        """Make the statistics from Σ w, Σ w x xᵀ, Σ w z xᵀ and Σ w z zᵀ."""
        return cls(basis, Residuals(jnp.zeros_like(cross), count, gram, cross, squares))

    def unwhitened(self) -> Residuals:
        """Return the same sums in the units of y."""
        return _transform(self.sums, self.basis.root).replace(origin=self.basis.coefficients)

    def log_density(self, coefficients: Array, cov: Array) -> Scalar:
        """Return Σ w E log N(y | coefficients x, cov), which is this equation's part of Q."""
        basis, whitener = self.basis, self.basis.whitener
        # Only the changes from the basis are whitened, so that the E-step's own parameters give
        # exactly zero and the identity.
        shift = matmul(whitener, coefficients - basis.coefficients)
        relative_cov = jnp.eye(len(cov)) + matmul(matmul(whitener, cov - basis.cov), whitener.T)
        log_jacobian = jnp.log(linalg.diagonal(whitener)).sum()
        return self.sums.log_density(shift, relative_cov) + self.sums.count * log_jacobian

    def __add__(self, other: "WhitenedResiduals") -> "WhitenedResiduals":
        # Keep the basis of the side with more weight, since the other side may be empty.
        heavier = jnp.abs(self.sums.count) >= jnp.abs(other.sums.count)
        basis = numerics.select(heavier, self.basis, other.basis)
        return WhitenedResiduals(basis, self._sums_in(basis) + other._sums_in(basis))

    def __mul__(self, factor: Scalar | float) -> "WhitenedResiduals":
        return WhitenedResiduals(self.basis, self.sums * factor)

    def _sums_in(self, basis: Equation) -> Residuals:
        """Return the sums of the same rows, with the whitened residuals of another ``basis``."""
        own = self.basis
        change = jnp.eye(len(own.root)) + matmul(basis.whitener, own.root - basis.root)
        origin = matmul(basis.whitener, own.coefficients - basis.coefficients)
        return _transform(self.sums, change).replace(origin=origin).about(jnp.zeros_like(origin))


class Regressions(NamedTuple):
    """What the E-step returns.

    Attributes:
        initial: the regression of the first state on a constant.
        transition: the regression of each later state on the state before it.
        observation: the regression of each observation on its state.
    """

    initial: WhitenedResiduals
    transition: WhitenedResiduals
    observation: WhitenedResiduals


def sandwich(outer: Array, inner: Array) -> Array:
    """Return ``outer inner outerᵀ``."""
    return linalg.product(linalg.product(outer, inner), outer.mT)


def _transform(sums: Residuals, matrix: Array) -> Residuals:
    """Return the sums that result if each residual is multiplied by ``matrix``."""
    squares = matmul(matmul(matrix, sums.squares), matrix.T)
    return sums.replace(cross=matmul(matrix, sums.cross), squares=squares)
