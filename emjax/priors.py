"""Priors, for maximum a posteriori and variational fits."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from emjax.constraints import positive_definite
from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.module import Module
from emjax.core.numerics import linalg
from emjax.core.scalar_priors import Beta, Gamma, read_positive
from emjax.core.types import Array, Scalar

__all__ = ["Beta", "Dirichlet", "Gamma", "ItemPrior", "NormalInverseWishart", "StickBreaking"]

# A constant column has no spread to set a prior by, so it is given this fraction of its magnitude.
_CONSTANT_COLUMN_SPREAD = 1e-3


class Dirichlet(Module):
    """A prior on probabilities along the last axis: p(π) ∝ Πⱼ πⱼ^(concentrationⱼ - 1).

    The posterior mode adds concentration - 1 to each count, so a concentration above 1 keeps
    every probability away from zero.

    Args:
        concentration: a positive number, or an array that broadcasts against the probabilities.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 3, prior=em.priors.Dirichlet(5.0))
        >>> model.prior.pseudocounts()
        4.0
    """

    def __init__(self, concentration: float | Array = 1.0) -> None:
        self.concentration = read_positive("concentration", concentration)

    def log_density(self, probs: Array) -> Scalar:
        """Compute the log density of the prior.

        Args:
            probs: probabilities that sum to 1 along the last axis.

        Returns:
            The log density, summed over any other axes.
        """
        alpha = jnp.broadcast_to(self.concentration, probs.shape)
        constant = gammaln(alpha.sum(axis=-1)).sum() - gammaln(alpha).sum()
        return constant + numerics.weigh(alpha - 1, numerics.safe_log(probs)).sum()

    def pseudocounts(self) -> Array:
        """Compute what the posterior mode adds to the observed counts.

        Returns:
            The concentration minus 1.
        """
        return self.concentration - 1


class StickBreaking(Module):
    """A Dirichlet process prior on the weights of a mixture inside `Variational`.

    The weights are πⱼ = vⱼ (1 - v₁) … (1 - vⱼ₋₁) with vⱼ ~ Beta(1, concentration): each component
    takes a random fraction of what the earlier ones have left.

    Args:
        concentration: a positive number. The larger it is, the more components are used.

    Example:
        >>> import emjax as em
        >>> prior = em.priors.StickBreaking(0.5)
        >>> model = em.Variational(em.Mixture(em.Gaussian(), 10, prior=prior))
        >>> model.model.prior
        StickBreaking(concentration=0.5)

    References:
        Blei and Jordan (2006). Variational inference for Dirichlet process mixtures. Bayesian
        Analysis 1.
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

    Example:
        >>> import emjax as em
        >>> family = em.Gaussian(prior=em.priors.NormalInverseWishart())
        >>> prior = em.Mixture(family, 2).bind(em.datasets.load("faithful")).family.prior
        >>> prior.df, [round(float(mean), 1) for mean in prior.mean]
        (4.0, [3.5, 70.9])

    References:
        Fraley and Raftery (2007). Bayesian regularization for normal mixture estimation and
        model-based clustering. Journal of Classification 24.
    """

    def __init__(
        self,
        mean: ArrayLike | None = None,
        shrinkage: float = 0.01,
        df: float | None = None,
        scale: ArrayLike | None = None,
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
        """Fill in the arguments that were left out, and check the others against the data.

        Args:
            columns: the summary of the data's columns.
            n_components: the number of components, k.
            dense: whether covariances are full matrices, for which ``df`` must exceed d - 1.

        Returns:
            A copy of the prior with every argument set.
        """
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


class ItemPrior(Module):
    """Independent priors on the items of an `IRT` model, which keep their estimates finite.

    The discrimination is log-normal, each difficulty is normal, and the guessing floor of a 3PL
    has a Beta distribution. The defaults are the ones commonly used with BILOG-MG.

    Each argument is a pair, or None to leave that parameter without a prior. Each half of a pair is
    a number, or ``(d,)`` with one entry for each item.

    Args:
        log_discrimination: the mean and the standard deviation of the discrimination's logarithm.
            This prior makes every discrimination positive.
        difficulty: the mean and the standard deviation of a difficulty.
        guessing: a and b of Beta(a, b), both at least 1. The default has its mode at 1/5, as suits
            items with five options. An item whose floor is fixed at zero has no such prior.

    Example:
        Items with four options, of which some may be reverse-keyed.

        >>> import emjax as em
        >>> prior = em.priors.ItemPrior(log_discrimination=None, guessing=(6, 16))
        >>> em.IRT("3pl", prior=prior).prior.guessing
        (6.0, 16.0)

    References:
        Mislevy (1986). Bayes modal estimation in item response models. Psychometrika 51.
    """

    def __init__(
        self,
        log_discrimination: tuple[ArrayLike, ArrayLike] | None = (0.0, 0.5),
        difficulty: tuple[ArrayLike, ArrayLike] | None = (0.0, 2.0),
        guessing: tuple[ArrayLike, ArrayLike] | None = (5.0, 17.0),
    ) -> None:
        self.log_discrimination = _mean_and_deviation("log_discrimination", log_discrimination)
        self.difficulty = _mean_and_deviation("difficulty", difficulty)
        self.guessing = _pair("guessing", guessing, "(a, b)")
        if not all(numerics.is_traced(v) or np.all(v >= 1) for v in self.guessing or ()):
            raise ValueError(
                f"guessing must have an a and a b of at least 1, not {guessing!r}: the posterior "
                "would have no mode."
            )


def _pair(name: str, pair: Any, meaning: str) -> tuple[Array, Array] | None:
    """Read an argument of `ItemPrior`: None, or two finite numbers or vectors."""
    if pair is None:
        return None
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if not is_pair or any(np.ndim(half) > 1 for half in pair):
        raise ValueError(
            f"{name} must be None or a pair {meaning}, each a number or one for each item, not "
            f"{pair!r}."
        )
    return _finite(name, pair[0]), _finite(name, pair[1])


def _mean_and_deviation(name: str, given: Any) -> tuple[Array, Array] | None:
    pair = _pair(name, given, "(mean, standard deviation)")
    return pair and (pair[0], read_positive(f"The standard deviation of {name}", pair[1]))


def _sample_covariance(columns: Columns) -> Array:
    """Return a positive definite sample covariance ``(d, d)``.

    If ``columns`` has no joint moments, return only the variances ``(d,)``.
    """
    xp = numerics.namespace(columns)
    joint, count = columns.joint, columns.marginal.count
    n = count * (numerics.effective_count(count.max(), columns.n_rows) / count.max())
    variance = columns.variance * n / xp.maximum(n - 1, 1)
    fallback_spread = _CONSTANT_COLUMN_SPREAD * xp.maximum(xp.abs(columns.mean), 1)
    variance = xp.where(variance > 0, variance, fallback_spread**2)
    if joint is None:
        return variance
    identity = xp.eye(len(variance), dtype=variance.dtype)
    squares = xp.diagonal(joint.scatter)
    norms = xp.sqrt(xp.where(squares > 0, squares, 1))
    correlation = joint.scatter / norms[:, None] / norms
    if xp is np:
        least_eigenvalue = np.linalg.eigvalsh(correlation)[0]
    else:
        least_eigenvalue = linalg.singly(xp.linalg.eigvalsh, lax.stop_gradient(correlation))[0]
    # Drop the correlations if they are singular to within rounding. Drop them too if fewer than
    # half of the rows are complete, since only the complete rows were used to estimate them.
    is_regular = least_eigenvalue > max(100 * numerics.epsilon(), 1e-10)
    usable = is_regular & (2 * joint.count >= count.max())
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


def _finite(name: str, value: ArrayLike) -> Any:
    if numerics.is_traced(value):
        return jnp.asarray(value, numerics.float_dtype())
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers, not {value!r}.")
    return array if array.ndim else float(array)
