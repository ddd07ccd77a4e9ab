"""Coordinates in which a regression's covariates are centred, uncorrelated and of unit size."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns
from emjax.core.errors import warn
from emjax.core.module import Module
from emjax.core.numerics import linalg, matmul
from emjax.core.types import Array, Fixed, Params
from emjax.models.common.residuals import damped_solve


class Design(Module):
    """Writes intercept + x · coef as z · γ, where z = (1, whitener (x - centre)).

    Sums of squares of z are well conditioned whatever the units and offsets of x.

    Attributes:
        centre: ``(p,)``.
        factor: ``(p, p)``, lower triangular, the inverse of ``whitener``.
        whitener: ``(p, p)``.
    """

    centre: Array
    factor: Array
    whitener: Array

    @classmethod
    def plain(cls, p: int) -> "Design":
        """The covariates as they are."""
        identity = np.eye(p, dtype=numerics.float_dtype())
        return cls(np.zeros(p, identity.dtype), identity, identity)

    @classmethod
    def of(cls, columns: Columns) -> "Design":
        """For the covariates that ``columns`` summarises. Warns if some are redundant."""
        traced = numerics.is_traced(columns)
        columns = lax.stop_gradient(columns) if traced else columns
        xp, joint, p = numerics.namespace(columns), columns.joint, len(columns.names)
        assert joint is not None
        scale = xp.sqrt(xp.where(columns.variance > 0, columns.variance, 1 + columns.mean**2))
        correlation = joint.scatter / joint.count / xp.outer(scale, scale)
        root: Any
        inverse: Any
        if traced:
            padded = correlation + 16 * p * numerics.epsilon() * jnp.eye(p)
            root, inverse = linalg.cholesky(padded), linalg.whiten(padded)[0]
        else:
            root = np.linalg.cholesky(correlation + _redundancy(correlation, columns, scale))
            inverse = np.linalg.inv(root)
        parts = columns.mean, scale[:, None] * root, inverse / scale
        return cls(*(part.astype(numerics.float_dtype()) for part in parts))

    def rows(self, covariates: Array) -> Array:
        """z for each row, ``(n, 1 + p)``."""
        white = matmul(covariates - self.centre, self.whitener.T)
        return jnp.pad(white, [(0, 0), (1, 0)], constant_values=1)

    def mean(self, params: Params, covariates: Array) -> Array:
        """intercept + x · coef for each row, ``(n,)``."""
        level = params["intercept"] + (self.centre * params["coef"]).sum()
        return level + matmul(covariates - self.centre, params["coef"])

    def coefficients(self, params: Params) -> Array:
        """γ, ``(1 + p,)``."""
        return matmul(self._forward(), jnp.append(params["intercept"], params["coef"]))

    def moved(self, params: Params, change: Array, fixed: Fixed | None) -> Params:
        """The intercept and coef after a ``change`` of γ that `solve` gave."""
        shift = matmul(change[1:], self.whitener)
        old = {name: params[name] for name in ("intercept", "coef")}
        shift = jnp.where(parameters.is_fixed(fixed, "coef", shift), 0, shift)
        intercept = old["intercept"] + (change[0] - (self.centre * shift).sum())
        return parameters.impose({"intercept": intercept, "coef": old["coef"] + shift}, fixed, {})

    def solve(self, gram: Array, right: Array, fixed: Fixed | None) -> Array:
        """``gram⁻¹ right``, among the changes of γ that keep the ``fixed`` entries."""
        if not {"intercept", "coef"} & set(fixed or {}):
            return damped_solve(gram, right[:, None])[:, 0]
        held = jnp.append(
            parameters.is_fixed(fixed, "intercept", right[0]),
            parameters.is_fixed(fixed, "coef", right[1:]),
        )
        # The rows below give each fixed column a direction of its own, which is then dropped.
        columns = jnp.vstack([jnp.where(held, 0, self._forward()), jnp.diag(held * 1.0)])
        basis = jnp.where(held, 0, linalg.singly(jnp.linalg.qr, columns)[0][: len(held)])
        inner = matmul(basis.T, matmul(gram, basis))
        return matmul(basis, damped_solve(inner, matmul(basis.T, right[:, None])))[:, 0]

    def _forward(self) -> Array:
        """The matrix that takes (intercept, coef) to γ."""
        first = jnp.append(1, self.centre)
        return jnp.vstack([first, jnp.pad(self.factor.T, [(0, 0), (1, 0)])])


def _redundancy(correlation: np.ndarray, columns: Columns, scale: Any) -> np.ndarray:
    """The projection on the directions in which the covariates do not vary, up to rounding."""
    values, vectors = np.linalg.eigh(correlation)
    blur = numerics.epsilon() ** 2 * (1 + columns.mean**2 / scale**2) @ vectors**2
    null = vectors[:, values < 4e-15 * len(values) + np.minimum(16 * blur, 1e-6)]
    if null.size:
        involved = [columns.names[j] for j in np.flatnonzero((null**2).sum(axis=1) > 1e-4)]
        warn(
            f"The data does not determine the coefficients of {', '.join(involved[:8])}: a "
            "covariate is constant or a combination of others. Leave it out; the model has its "
            "own intercept."
        )
    return null @ null.T
