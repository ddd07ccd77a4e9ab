"""The design matrix of a censored or truncated regression, in whitened coordinates."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.errors import warn
from emjax.core.module import Module
from emjax.core.numerics import linalg, matmul
from emjax.core.numerics.whitening import whiten_columns
from emjax.core.optimize.newton import newton_direction
from emjax.core.types import Array, Fixed, Params

# A warning names a covariate if its squared loadings on the redundant directions exceed this.
# Smaller loadings come from rounding.
_MIN_SQUARED_LOADING = 1e-4
# A warning names at most this many covariates, to stay readable.
_MAX_NAMED = 8


class Design(Module):
    """Coordinates in which the covariates x are centred, uncorrelated and of unit variance.

        intercept + x · coef = z · γ,    where z = (1, whitener (x - centre)).

    The models solve for changes of γ, since sums of z zᵀ are well conditioned whatever the units
    and offsets of x. Users see only ``intercept`` and ``coef``.

    Attributes:
        centre: ``(p,)``, the mean of the covariates.
        factor: ``(p, p)``, the Cholesky factor of their covariance.
        whitener: ``(p, p)``, the inverse of ``factor``.
    """

    centre: Array
    factor: Array
    whitener: Array

    @classmethod
    def identity(cls, p: int) -> "Design":
        """Return the design that leaves ``p`` covariates as they are."""
        identity = np.eye(p, dtype=numerics.float_dtype())
        return cls(np.zeros(p, identity.dtype), identity, identity)

    @classmethod
    def of(cls, columns: Columns) -> "Design":
        """Whiten the covariates that ``columns`` summarises, and warn if some are redundant."""
        joint = columns.joint
        assert joint is not None
        white = whiten_columns(columns.mean, columns.variance, joint.scatter / joint.count)
        if white.redundant.any():
            involved = np.flatnonzero(np.diag(white.redundant) > _MIN_SQUARED_LOADING)
            names = ", ".join(columns.names[j] for j in involved[:_MAX_NAMED])
            warn(
                f"The data does not determine the coefficients of {names}: a covariate is constant "
                "or a combination of others. Leave it out; the model has its own intercept."
            )
        centre = lax.stop_gradient(columns.mean) if numerics.is_traced(columns) else columns.mean
        parts = centre, white.factor, white.whitener
        return cls(*(part.astype(numerics.float_dtype()) for part in parts))

    def matrix(self, covariates: Array) -> Array:
        """Return the design matrix ``(n, 1 + p)``, whose rows are z."""
        white = matmul(covariates - self.centre, self.whitener.T)
        return jnp.pad(white, [(0, 0), (1, 0)], constant_values=1)

    def mean(self, params: Params, covariates: Array) -> Array:
        """Return intercept + x · coef for each row, ``(n,)``."""
        at_centre = params["intercept"] + (self.centre * params["coef"]).sum()
        return at_centre + matmul(covariates - self.centre, params["coef"])

    def coefficients(self, params: Params) -> Array:
        """Return γ, ``(1 + p,)``."""
        return matmul(self._to_whitened(), jnp.append(params["intercept"], params["coef"]))

    def solve(self, gram: Array, right: Array, fixed: Fixed | None) -> Array:
        """Solve ``gram @ change = right`` for a change of γ that moves no ``fixed`` entry."""
        if not {"intercept", "coef"} & set(fixed or {}):
            return newton_direction(right, gram)
        is_fixed = jnp.append(
            parameters.is_fixed(fixed, "intercept", right[0]),
            parameters.is_fixed(fixed, "coef", right[1:]),
        )
        # The changes allowed are spanned by the free columns of the map to γ, and QR makes those
        # orthonormal. Each fixed column becomes a unit vector in rows that are added below, so
        # that it is orthogonal to all the others and the matrix keeps its shape and full rank.
        free_columns = jnp.where(is_fixed, 0, self._to_whitened())
        extended = jnp.vstack([free_columns, jnp.diag(is_fixed * 1.0)])
        orthonormal, _ = linalg.singly(jnp.linalg.qr, extended)
        basis = jnp.where(is_fixed, 0, orthonormal[: len(is_fixed)])
        gram_in_basis = matmul(basis.T, matmul(gram, basis))
        return matmul(basis, newton_direction(matmul(right, basis), gram_in_basis, ~is_fixed))

    def apply_change(self, params: Params, change: Array, fixed: Fixed | None) -> Params:
        """Return the ``intercept`` and ``coef`` after a ``change`` of γ that `solve` found."""
        coef_change = matmul(change[1:], self.whitener)
        coef_change = jnp.where(parameters.is_fixed(fixed, "coef", coef_change), 0, coef_change)
        intercept_change = change[0] - (self.centre * coef_change).sum()
        new = {
            "intercept": params["intercept"] + intercept_change,
            "coef": params["coef"] + coef_change,
        }
        return parameters.impose(new, fixed, {})

    def _to_whitened(self) -> Array:
        """Return the matrix that takes (intercept, coef) to γ."""
        first_row = jnp.append(1, self.centre)
        return jnp.vstack([first_row, jnp.pad(self.factor.T, [(0, 0), (1, 0)])])
