"""Conjugate priors, for maximum a posteriori and variational fits."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from emjax.constraints import positive_definite
from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.module import Module
from emjax.core.numerics import linalg
from emjax.core.scalar_priors import Beta, Gamma, read_positive
from emjax.core.types import Array, Scalar

__all__ = ["Beta", "Dirichlet", "Gamma", "NormalInverseWishart", "StickBreaking"]


class Dirichlet(Module):
    """A prior on probabilities along the last axis: p(π) ∝ Πⱼ πⱼ^(concentrationⱼ - 1).

    Args:
        concentration: a positive number, or an array that broadcasts against the probabilities.
    """

    def __init__(self, concentration: float | Array = 1.0) -> None:
        self.concentration = read_positive("concentration", concentration)

    def log_density(self, probs: Array) -> Scalar:
        """The log density, summed over any leading axes."""
        alpha = jnp.broadcast_to(self.concentration, probs.shape)
        constant = gammaln(alpha.sum(axis=-1)).sum() - gammaln(alpha).sum()
        return constant + numerics.weigh(alpha - 1, numerics.safe_log(probs)).sum()

    def pseudocounts(self) -> Array:
        """What the posterior mode adds to the observed counts."""
        return self.concentration - 1


class StickBreaking(Module):
    """A Dirichlet process on the weights of a variational mixture.

    Component j takes the share vⱼ ~ Beta(1, concentration) of what the earlier ones have left.

    Args:
        concentration: a positive number; the larger, the more components are used.
    """

    def __init__(self, concentration: float = 1.0) -> None:
        self.concentration = _positive_number("concentration", concentration)


class NormalInverseWishart(Module):
    """A prior on a Gaussian: Σ ~ InverseWishart(df, scale) and μ ~ N(mean, Σ / shrinkage).

    With a diagonal or spherical covariance, each variance has the prior's one-dimensional form,
    InverseGamma(df / 2, scale / 2). What is left out is taken from the data as Fraley and Raftery
    (2007) do, and ``result.model.family.prior`` shows it.

    Args:
        mean: a number or ``(d,)``; by default the data's mean.
        shrinkage: how many rows the prior's mean is worth.
        df: the degrees of freedom; by default d + 2.
        scale: ``(d, d)``, its diagonal ``(d,)``, or a multiple of the identity. By default the
            sample covariance over k^(2/d), or only its diagonal where that is singular.
    """

    def __init__(
        self, mean: Any = None, shrinkage: float = 0.01, df: float | None = None, scale: Any = None
    ) -> None:
        self.mean = None if mean is None else _finite("mean", mean)
        self.shrinkage = _positive_number("shrinkage", shrinkage)
        self.df: Any = None if df is None else _positive_number("df", df)
        self.scale: Any = None if scale is None else _scale_matrix(scale)

    @property
    def is_complete(self) -> bool:
        """Whether nothing is left to take from the data."""
        return not (self.mean is None or self.df is None or self.scale is None)

    def completed(self, columns: Columns, n_components: int, *, dense: bool) -> Self:
        """The prior for data like ``columns``, checked against their number."""
        d = len(columns.mean)
        for name, shapes in {"mean": [(), (d,)], "scale": [(), (d,), (d, d)]}.items():
            if (shape := np.shape(getattr(self, name))) not in shapes:
                raise ValueError(
                    f"The prior's {name} has shape {shape}; expected a number or "
                    f"{' or '.join(map(str, shapes[1:]))}, since the data has {d} columns."
                )
        df = d + 2.0 if self.df is None else self.df
        if dense and not numerics.is_traced(df) and df <= d - 1:
            raise ValueError(f"The prior's df must exceed {d - 1} with {d} columns, but is {df:g}.")
        scale = self.scale
        if scale is None:
            scale = _sample_covariance(columns) / n_components ** (2 / d)
        return self.replace(
            mean=columns.mean if self.mean is None else self.mean, df=df, scale=scale
        )


def _sample_covariance(columns: Columns) -> Array:
    """``(d, d)`` and positive definite, or ``(d,)`` if the columns were surveyed one by one."""
    xp, joint, count = numerics.namespace(columns), columns.joint, columns.marginal.count
    n = count * (numerics.effective_count(count.max(), columns.n_rows) / count.max())
    variance = columns.variance * n / xp.maximum(n - 1, 1)
    variance = xp.where(variance > 0, variance, (1e-3 * xp.maximum(xp.abs(columns.mean), 1)) ** 2)
    if joint is None:
        return variance
    identity, own = xp.eye(len(variance), dtype=variance.dtype), xp.diagonal(joint.scatter)
    own = xp.sqrt(xp.where(own > 0, own, 1))
    correlation = joint.scatter / own[:, None] / own
    if xp is np:
        least = np.linalg.eigvalsh(correlation)[0]
    else:
        least = linalg.singly(xp.linalg.eigvalsh, lax.stop_gradient(correlation))[0]
    # The correlations come from the complete rows, which must be most of them.
    usable = (least > max(100 * numerics.epsilon(), 1e-10)) & (2 * joint.count >= count.max())
    spread = xp.sqrt(variance)
    return xp.where(usable, correlation, identity) * spread[:, None] * spread


def _scale_matrix(scale: Any) -> Array:
    scale = _finite("scale", scale)
    if np.ndim(scale) < 2:
        return read_positive("scale", scale)
    square = scale.ndim == 2 and scale.shape[0] == scale.shape[1]
    if not square or (not numerics.is_traced(scale) and positive_definite.violation(scale)):
        raise ValueError(f"scale must be a symmetric and positive definite matrix, not {scale!r}.")
    return scale


def _positive_number(name: str, value: Any) -> Array:
    if np.ndim(value):
        raise ValueError(f"{name} must be one positive number, not {value!r}.")
    return read_positive(name, value)


def _finite(name: str, value: Any) -> Any:
    if numerics.is_traced(value):
        return jnp.asarray(value, numerics.float_dtype())
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers, not {value!r}.")
    return array if array.ndim else float(array)
