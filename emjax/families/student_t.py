"""Multivariate Student t components."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from emjax.constraints import positive, positive_definite
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Family, Kernel
from emjax.core.numerics import LOG_2PI
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats
from emjax.families.common.saddlepoint import stirling_error
from emjax.families.gaussian.e_step import Normals
from emjax.families.gaussian.family import Gaussian
from emjax.families.gaussian.whitening import Whitening
from emjax.priors import NormalInverseWishart


class StudentT(Family):
    """Heavy-tailed components, with ``mean (k, d)``, ``scale (k, d, d)`` and ``df (k,)``.

    A row is N(mean, scale / u) with u ~ Gamma(df / 2, df / 2). At a squared distance δ,

        log p = log Γ((df + d) / 2) - log Γ(df / 2) - (d / 2) log(π df) - ½ log det scale
                - ((df + d) / 2) log(1 + δ / df).

    Q is the sum of these, weighted by the responsibilities. The M-step first moves ``df`` on that
    sum itself, as in Liu and Rubin's ECME, because treating u as missing makes it crawl. It then
    takes the Gaussian's step with each row weighted by E[u] = (df + d) / (df + δ), and divides the
    scatter by the sum of those weights, which is Kent, Tyler and Vardi's faster form.

    Where the tails are no heavier than a Gaussian's, ``df`` grows until it makes no difference.

    Args:
        prior: a `priors.NormalInverseWishart` on ``mean`` and ``scale``, or None.
    """

    constraints = {"scale": positive_definite, "df": positive}
    partial_m_step = ("mean", "scale", "df")
    location = "mean"

    def __init__(self, prior: NormalInverseWishart | None = None) -> None:
        self.prior = Gaussian(prior=prior).prior
        self.whitening: Whitening | None = None

    @property
    def normal(self) -> Gaussian:
        """The family of a row given its u."""
        return Gaussian(prior=self.prior).replace(whitening=self.whitening)

    # One component.

    def init(self, key: Key, data: Any) -> Params:
        alone = self.start_alone(key, data)
        return alone | {"mean": self.normal.draw(_as_normal(alone), key)}

    def log_prob(self, params: Params, x: Array) -> Scalar:
        kernel = self.kernel({name: jnp.asarray(value)[None] for name, value in params.items()})
        return kernel.log_densities(Rows(x[None], missing=None))[0, 0]

    def draw(self, params: Params, key: Key) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        mean, half = params["mean"], params["df"] / 2
        noise = self.normal.draw({"mean": 0 * mean, "cov": params["scale"]}, normal_key)
        return mean + noise * jnp.exp((jnp.log(half) - jax.random.loggamma(gamma_key, half)) / 2)

    # The data.

    def survey(self, table: Table, rows: Rows) -> Stats:
        return self.normal.survey(table, rows)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        normal = self.normal.tailor(survey, n_components)
        return self.replace(prior=normal.prior, whitening=normal.whitening)

    # All components.

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        normal = self.normal.start(key, rows, responsibilities)
        df = jnp.full(len(responsibilities), 3 * 10 ** jax.random.uniform(key))
        return {"mean": normal["mean"], "scale": normal["cov"] * (1 - 2 / df[0]), "df": df}

    def kernel(self, params: Params) -> Kernel:
        normals, d = self._normals(params), params["mean"].shape[1]

        def log_densities(rows: Rows) -> Array:
            distances, log_det, n_observed = normals.density_terms(rows)
            return _log_standard(params["df"], distances, n_observed, d) - log_det / 2

        return Kernel(log_densities, lambda rows, responsibilities: responsibilities, width=2 * d)

    def total_log_prior(self, params: Params) -> Scalar:
        return self.normal.total_log_prior(_as_normal(params))

    def maximize(self, params: Params, stats: Array, rows: Rows, fixed: Fixed) -> Params:
        normals, d = self._normals(params), params["mean"].shape[1]
        distances, _, n_observed = normals.density_terms(rows)
        distances = jnp.where(stats > 0, distances, 0)

        def of_df(df: Array) -> Array:
            return stats * _log_standard(df, distances, n_observed, d)

        df = parameters.impose({"df": _improve_df(of_df, params["df"])}, fixed, {})["df"]
        precisions = (df[:, None] + n_observed) / (df[:, None] + distances)
        moments = normals.moments(normals.sums(rows, stats, precisions))
        # The faster divisor comes from rescaling u freely, which a prior on the scale forbids.
        count = moments.count if self.prior is None else stats.sum(axis=1)
        new = self.normal.estimate(_as_normal(params), moments, count, _as_normal(fixed))
        return {"mean": new["mean"], "scale": new["cov"], "df": df}

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        return self._normals(params).impute(rows, posterior)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return self.normal.collapses(_as_normal(params), counts, _as_normal(fixed))

    def row_rounding(self, params: Params) -> Array:
        return self.normal.row_rounding(_as_normal(params))

    def _normals(self, params: Params) -> Normals:
        return Normals.of(self.normal.layout, params["mean"], params["scale"])


def _as_normal(params: Params) -> Params:
    """Whichever of the mean and the scale are there, under the Gaussian's names."""
    names = {"mean": "mean", "scale": "cov"}
    return {new: params[name] for name, new in names.items() if name in params}


def _log_standard(df: Array, distances: Array, n_observed: Any, d: int) -> Array:
    """Log densities ``(k, n)`` of ``n_observed`` out of ``d`` cells, less their log det term."""
    a, h = df[:, None] / 2, jnp.arange(d + 1) / 2
    # log Γ(a + h) - log Γ(a) - h log a by Stirling's formula, which keeps its digits as a grows.
    ratio = (a + h - 0.5) * jnp.log1p(h / a) - h + stirling_error(1 / (a + h))
    constant = (ratio - stirling_error(1 / a) - h * LOG_2PI)[:, n_observed].reshape(len(df), -1)
    return constant - (a + n_observed / 2) * jnp.log1p(distances / df[:, None])


def _improve_df(terms: Callable[[Array], Array], df: Array) -> Array:
    """A guarded Newton step in log ``df (k,)`` on the sums of ``terms(df) (k, n)``."""
    zero, one = jnp.zeros_like(df), jnp.ones_like(df)

    def value_and_slope(step: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda step: terms(df * jnp.exp(step)), (step,), (one,))

    (before, slope), (_, curvature) = jax.jvp(value_and_slope, (zero,), (one,))
    slope, curvature = slope.sum(axis=1), curvature.sum(axis=1)
    newton = numerics.divide(slope, jnp.maximum(-curvature, jnp.abs(slope)))
    # Beyond this, the slope is lost in rounding or the t is a Gaussian for all purposes.
    ceiling = jnp.maximum(df, min(4 * numerics.epsilon() ** -0.5, 1e6))
    trials = jnp.minimum(df * jnp.exp(jnp.stack([newton, newton / 4])), ceiling)
    gains = jax.vmap(lambda trial: (terms(trial) - before).sum(axis=1))(trials)
    # So short a step cannot overshoot, and rounding would hide its gain.
    trusted = (gains[0] > 0) | (jnp.abs(newton) < 0.05)
    return jnp.where(trusted, trials[0], jnp.where(gains[1] > 0, trials[1], df))
