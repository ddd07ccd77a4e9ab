"""Multivariate Student t components."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from emjax.constraints import positive, positive_definite
from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows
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

# Above this df, a t is a Gaussian for all practical purposes.
_MAX_DF = 1e6
# A Newton step in log df that is shorter than this is accepted without a test. It cannot
# overshoot, and round-off could hide its gain.
_SHORT_STEP = 0.05


class StudentT(Family):
    """Heavy-tailed components, with ``mean (k, d)``, ``scale (k, d, d)`` and ``df (k,)``.

    A row is N(mean, scale / u) with u ~ Gamma(df / 2, df / 2). At a squared distance δ,

        log p = log Γ((df + d) / 2) - log Γ(df / 2) - (d / 2) log(π df) - ½ log det scale
                - ((df + d) / 2) log(1 + δ / df).

    Q is the sum of these, weighted by the responsibilities. The M-step has two parts.

    1. It raises that sum over ``df`` directly, as in Liu and Rubin's ECME algorithm. Treating u
       as missing data here would make ``df`` converge very slowly.
    2. It takes the Gaussian's step, with each row weighted by E[u] = (df + d) / (df + δ). The
       scatter is divided by the sum of those weights and not by the count, which Kent, Tyler and
       Vardi showed to have the same fixed point and which converges faster.

    Where the tails are no heavier than a Gaussian's, ``df`` grows until it makes no difference.

    Args:
        prior: a `priors.NormalInverseWishart` on ``mean`` and ``scale``, or None.

    Example:
        The outlier at 100 hardly moves the location.

        >>> import emjax as em
        >>> start = {"weights": [1.0], "mean": [[2.0]], "scale": [[[1.0]]], "df": [2.0]}
        >>> params = em.step(em.Mixture(em.StudentT(), 1), start, [1.0, 2.0, 3.0, 100.0])
        >>> round(float(params["mean"][0, 0]), 1)
        2.0

    References:
        Peel and McLachlan (2000), "Robust mixture modelling using the t distribution",
        *Statistics and Computing* 10.

        Liu and Rubin (1994), "The ECME algorithm: a simple extension of EM and ECM with faster
        monotone convergence", *Biometrika* 81.

        Kent, Tyler and Vardi (1994), "A curious likelihood identity for the multivariate
        t-distribution", *Communications in Statistics: Simulation and Computation* 23.
    """

    has_own_checks = True
    constraints = {"scale": positive_definite, "df": positive}
    partial_m_step = ("mean", "scale", "df")
    location = "mean"

    def __init__(self, prior: NormalInverseWishart | None = None) -> None:
        self.prior = Gaussian(prior=prior).prior  # The Gaussian checks its type.
        self.whitening: Whitening | None = None

    @property
    def normal(self) -> Gaussian:
        """The Gaussian family that a row follows given its precision u."""
        return Gaussian(prior=self.prior).replace(whitening=self.whitening)

    # E-step. ``df`` has no sufficient statistic, so the statistics are the responsibilities.

    def kernel(self, params: Params) -> Kernel:
        normals, d = self._normals(params), params["mean"].shape[1]

        def log_densities(rows: Rows) -> Array:
            distances, log_det, n_observed = normals.density_terms(rows)
            return _log_standard_t(params["df"], distances, n_observed, d) - log_det / 2

        return Kernel(log_densities, lambda rows, responsibilities: responsibilities, width=2 * d)

    # Q is the base class's weighted sum of `log_prob`. Then comes the M-step.

    def total_log_prior(self, params: Params) -> Scalar:
        return self.normal.total_log_prior(_as_normal(params))

    def maximize(self, params: Params, stats: Array, rows: Rows, fixed: Fixed) -> Params:
        responsibilities = stats
        normals, d = self._normals(params), params["mean"].shape[1]
        distances, _, n_observed = normals.density_terms(rows)
        # A row with no responsibility may be infinitely far away, and 0 × inf would give NaN.
        distances = jnp.where(responsibilities > 0, distances, 0)

        def terms_of_q(df: Array) -> Array:
            return responsibilities * _log_standard_t(df, distances, n_observed, d)

        df = parameters.impose({"df": _improve_df(terms_of_q, params["df"])}, fixed, {})["df"]
        precisions = (df[:, None] + n_observed) / (df[:, None] + distances)  # E[u]
        moments = normals.moments(normals.sums(rows, responsibilities, precisions))
        # Dividing by the sum of the weights amounts to rescaling u and the scale together. A prior
        # on the scale is not invariant to that, so with a prior divide by the plain count.
        count = moments.count if self.prior is None else responsibilities.sum(axis=1)
        new = self.normal.estimate(_as_normal(params), moments, count, _as_normal(fixed))
        return {"mean": new["mean"], "scale": new["cov"], "df": df}

    # Reading the data, and starting values.

    def survey(self, table: Table, rows: Rows) -> Stats:
        return self.normal.survey(table, rows)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        normal = self.normal.tailor(survey, n_components)
        return self.replace(prior=normal.prior, whitening=normal.whitening)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        normal = self.normal.start(key, rows, responsibilities)
        # Draw df between 3 and 30. The covariance of a t is scale × df / (df - 2).
        df = jnp.full(len(responsibilities), 3 * 10 ** jax.random.uniform(key))
        return {"mean": normal["mean"], "scale": normal["cov"] * (1 - 2 / df[0]), "df": df}

    def init(self, key: Key, data: Data) -> Params:
        overall = self.start_alone(key, data)
        return overall | {"mean": self.normal.draw(_as_normal(overall), key)}

    # Densities, samples and imputation.

    def log_prob(self, params: Params, x: Array) -> Scalar:
        kernel = self.kernel({name: jnp.asarray(value)[None] for name, value in params.items()})
        return kernel.log_densities(Rows(x[None], missing=None))[0, 0]

    def draw(self, params: Params, key: Key) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        mean, half = params["mean"], params["df"] / 2
        noise = self.normal.draw({"mean": 0 * mean, "cov": params["scale"]}, normal_key)
        # Divide by √u. Draw log u, since u itself underflows if df is small.
        return mean + noise * jnp.exp((jnp.log(half) - jax.random.loggamma(gamma_key, half)) / 2)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        return self._normals(params).impute(rows, posterior)

    # Degenerate components and round-off are judged as a Gaussian's are.

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return self.normal.collapses(_as_normal(params), counts, _as_normal(fixed))

    def row_rounding(self, params: Params) -> Array:
        return self.normal.row_rounding(_as_normal(params))

    def _normals(self, params: Params) -> Normals:
        return Normals.of(self.normal.layout, params["mean"], params["scale"])


def _as_normal(params: Params) -> Params:
    """Rename ``scale`` to the Gaussian's ``cov``, and drop ``df``. Any entry may be absent."""
    names = {"mean": "mean", "scale": "cov"}
    return {new: params[name] for name, new in names.items() if name in params}


def _log_standard_t(df: Array, distances: Array, n_observed: Array | int, d: int) -> Array:
    """Return the log densities ``(k, n)`` without their term -½ log det scale.

    Each row has ``n_observed`` of its ``d`` cells.
    """
    # Tabulate the normalising constant for each possible number of observed cells, 2 h.
    a = df[:, None] / 2
    h = jnp.arange(d + 1) / 2
    # log Γ(a + h) - log Γ(a) - h log a by Stirling's formula, which keeps its digits as a grows.
    ratio = (a + h - 0.5) * jnp.log1p(h / a) - h + stirling_error(1 / (a + h))
    constant = (ratio - stirling_error(1 / a) - h * LOG_2PI)[:, n_observed].reshape(len(df), -1)
    return constant - (a + n_observed / 2) * jnp.log1p(distances / df[:, None])


def _improve_df(terms: Callable[[Array], Array], df: Array) -> Array:
    """Take a safeguarded Newton step in log ``df (k,)`` on the row sums of ``terms(df) (k, n)``.

    If the full step lowers a component's sum, try a quarter of it, and otherwise keep ``df``.
    """
    zero, one = jnp.zeros_like(df), jnp.ones_like(df)

    def value_and_slope(step: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda step: terms(df * jnp.exp(step)), (step,), (one,))

    (before, slope), (_, curvature) = jax.jvp(value_and_slope, (zero,), (one,))
    slope, curvature = slope.sum(axis=1), curvature.sum(axis=1)
    # The divisor limits the step to 1, and makes it go uphill even where Q is not concave.
    newton = numerics.divide(slope, jnp.maximum(-curvature, jnp.abs(slope)))
    # In float32 the slope is lost in round-off well before _MAX_DF, so stop earlier there.
    ceiling = jnp.maximum(df, min(4 * numerics.epsilon() ** -0.5, _MAX_DF))
    trials = jnp.minimum(df * jnp.exp(jnp.stack([newton, newton / 4])), ceiling)
    gains = jax.vmap(lambda trial: (terms(trial) - before).sum(axis=1))(trials)
    take_full_step = (gains[0] > 0) | (jnp.abs(newton) < _SHORT_STEP)
    return jnp.where(take_full_step, trials[0], jnp.where(gains[1] > 0, trials[1], df))
