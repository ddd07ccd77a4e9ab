"""Multinomial components."""

from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from emjax.constraints import simplex
from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.errors import DataError
from emjax.core.family import Kernel
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.categorical import most_likely
from emjax.families.common.columnwise import COUNTS
from emjax.families.common.exponential_family import (
    ExponentialFamily,
    Totals,
    perturb_probabilities,
    product_with_zeros,
)
from emjax.families.common.saddlepoint import log_poisson
from emjax.priors import Dirichlet


class Multinomial(ExponentialFamily):
    """Rows of ``c`` counts with total t, p(x) = t! Πⱼ probsⱼ^xⱼ / xⱼ!, with ``probs (k, c)``.

    Q = Σⱼ (Σxⱼ) log probsⱼ is largest at probsⱼ ∝ Σxⱼ. A Dirichlet(a) prior adds a - 1 to each
    sum. Totals may differ from row to row.

    If a row has missing cells, its observed cells are multinomial given their own total t, with
    their probabilities divided by their sum P. The E-step expects t probsⱼ / P in a missing cell.

    Args:
        prior: an ``em.priors.Dirichlet`` on the probabilities, or None for maximum likelihood.

    Attributes:
        total: the mean total of the rows that the model was fitted or bound to. ``sample`` gives
            every row this total.

    Example:
        >>> import emjax as em
        >>> word_counts = [[3, 1, 0], [2, 2, 2]]
        >>> start = {"weights": [1.0], "probs": [[0.2, 0.4, 0.4]]}
        >>> params = em.step(em.Mixture(em.Multinomial(), 1), start, word_counts)
        >>> [round(float(p), 2) for p in params["probs"][0]]
        [0.5, 0.3, 0.2]

    References:
        Nigam, McCallum, Thrun and Mitchell (2000), "Text classification from labeled and
        unlabeled documents using EM", *Machine Learning* 39.
    """

    constraints = {"probs": simplex}
    location = "probs"
    support = COUNTS
    conjugate = Dirichlet
    by_features = False

    def __init__(self, prior: Dirichlet | None = None) -> None:
        super().__init__(prior)
        self.total: Array | None = None

    # E-step. The base class derives Q from `natural`.

    def natural(self, params: Params) -> tuple[Array, Array]:
        # To the base class, the whole row is one column whose T(x) is the c counts.
        natural = numerics.safe_log(params["probs"])[..., None, :]
        return natural, jnp.zeros(natural.shape[:-1])

    def log_prob(self, params: Params, x: Array) -> Scalar:
        # Independent Poisson counts are multinomial given their total. So divide their probability
        # by that of the total; `log_poisson` stays accurate at large counts.
        total = jnp.nansum(x)
        probs = jnp.where(jnp.isnan(x), 0, params["probs"])
        mean = numerics.divide(total, probs.sum()) * probs
        return COUNTS.total(lambda x: log_poisson(x, mean), x) - log_poisson(total, total)

    def natural_kernel(self, natural: Array, normalizer: Array) -> Kernel:
        log_probs = natural[:, 0]
        probs = jnp.exp(log_probs)

        def log_densities(rows: Rows) -> Array:
            counts = jnp.where(jnp.isnan(rows.values), 0, rows.values).T
            total = counts.sum(axis=0)
            log_coefficient = gammaln(total + 1) - COUNTS.total(lambda x: gammaln(x + 1), counts.T)
            product = product_with_zeros(log_probs, counts) + log_coefficient
            if rows.missing is False:
                return product
            observed = _observed_mass(probs, rows)
            return product - total * jnp.log(jnp.where(observed > 0, observed, 1))

        def sums(rows: Rows, responsibilities: Array) -> Totals:
            missing = jnp.isnan(rows.values)
            total = numerics.matmul(responsibilities, jnp.where(missing, 0, rows.values))
            if rows.missing is not False:
                draws = responsibilities * _expected_totals(probs, rows)
                total += probs * numerics.matmul(draws, missing.astype(draws.dtype))
            return Totals(responsibilities.sum(axis=1, keepdims=True), total[:, None])

        return Kernel(log_densities, sums)

    def cancellation(self, params: Params) -> Array:
        total = 0.0 if self.total is None else self.total
        return total * jnp.log1p(total) * params["probs"]

    # M-step.

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        counts = stats.total[:, 0]
        if self.prior is not None:
            counts = jnp.maximum(counts + self.prior.pseudocounts(), 0)
        return most_likely(counts, params, fixed)

    # Reading the data, starting values, imputation and samples.

    def tailor(self, survey: Columns, n_components: int) -> Self:
        if len(survey.names) < 2:
            raise DataError(
                "data has one column; Multinomial expects (n, c), with a count for each category. "
                "For one label a row use em.Categorical, and for one count em.Poisson."
            )
        return super().tailor(survey, n_components).replace(total=survey.mean.sum())

    def embed(self, rows: Rows) -> Array:
        # The distance between square roots of proportions is the Hellinger distance.
        total = jnp.nansum(rows.values, axis=1, keepdims=True)
        return jnp.sqrt(numerics.divide(rows.values, total, jnp.nan))

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        mean, overall = self.averages(rows.values, responsibilities)
        # Starts may be drawn from a subsample. Add one count to each category, so that one which
        # the subsample lacks stays possible.
        overall += 1 / (rows.weights > 0).sum()
        probs = numerics.divide(mean, mean.sum(axis=1, keepdims=True))
        return {"probs": perturb_probabilities(key, probs, overall / overall.sum(), overall.sum())}

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        draws = _expected_totals(params["probs"], rows)
        if self.total is not None:
            draws = jnp.where(jnp.isnan(rows.values).all(axis=1), self.total, draws)
        return numerics.matmul((posterior * draws).T, params["probs"])

    def draw(self, params: Params, key: Key) -> Array:
        if self.total is None:
            raise ValueError(
                "To sample, Multinomial must know how many counts a row has. Use the fitted "
                "model, result.model, or model.bind(data), or em.Multinomial().replace(total=20.0)."
            )
        return jax.random.multinomial(key, jnp.round(self.total * 1.0), params["probs"])


def _observed_mass(probs: Array, rows: Rows) -> Array:
    """Return P, the total probability of the categories that each row observes, ``(k, n)``."""
    missing = jnp.isnan(rows.values.T)
    return jnp.where(missing.any(axis=0), numerics.matmul(probs, 1.0 - missing), 1)


def _expected_totals(probs: Array, rows: Rows) -> Array:
    """Return t / P, the expected total of each row including its missing cells, ``(k, n)``."""
    return numerics.divide(jnp.nansum(rows.values, axis=1), _observed_mass(probs, rows))
