"""Categorical components."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import simplex
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import DataError, whole_number
from emjax.core.family import Kernel
from emjax.core.types import Array, Fixed, HostArray, Key, Params, Scalar
from emjax.families.common.categories import Categories, Seen, from_codes, to_codes
from emjax.families.common.columnwise import Support
from emjax.families.common.exponential_family import (
    ExponentialFamily,
    Totals,
    perturb_probabilities,
)
from emjax.priors import Dirichlet

# With more categories than this, indexing by code is faster than a product with one-hot vectors.
_MAX_INDICATORS = 64
# `fill` takes this many rows at a time, since each needs a (d, c) table of probabilities.
_FILL_BATCH = 1024


class Categorical(ExponentialFamily):
    """Labels in independent columns, p(x) = probs[x], with ``probs (k, d, c)``.

    A mixture of these is a latent class model. With Nₓ a component's weighted number of rows in
    category x, Q = Σₓ Nₓ log probsₓ is largest at probsₓ ∝ Nₓ. A Dirichlet(a) prior adds a - 1 to
    each Nₓ.

    Args:
        n_categories: ``c``, which makes integers in the data codes from 0 to c - 1. With None,
            a column's categories are the integers or strings found in it.
        prior: an ``em.priors.Dirichlet`` on the probabilities, or None for maximum likelihood.

    Attributes:
        categories: once bound, each column's categories in the order of the last axis of
            ``probs``, which is ascending. Columns with fewer than ``c`` are padded with zeros.

    Example:
        >>> import emjax as em
        >>> bases = list("ACCGC")
        >>> model = em.Mixture(em.Categorical(), 1).bind(bases)
        >>> model.family.categories
        (('A', 'C', 'G'),)
        >>> params = em.step(model, {"weights": [1.0], "probs": [[[0.4, 0.3, 0.3]]]}, bases)
        >>> [round(float(p), 2) for p in params["probs"][0, 0]]
        [0.2, 0.6, 0.2]

    References:
        Goodman (1974), "Exploratory latent structure analysis using both identifiable and
        unidentifiable models", *Biometrika* 61.
    """

    constraints = {"probs": simplex}
    location = "probs"
    conjugate = Dirichlet
    rank = 2
    host_only = ("categories",)

    def __init__(self, n_categories: int | None = None, prior: Dirichlet | None = None) -> None:
        super().__init__(prior)
        given = n_categories is not None
        self.n_categories = whole_number("n_categories", n_categories) if given else None
        self.categories: Categories | None = None
        self.sizes: tuple[int, ...] | None = None  # How many categories each column has.

    @property
    def width(self) -> int:
        """``c``, the length of the last axis of ``probs``."""
        if self.n_categories is None and self.sizes is None:
            raise DataError(
                "This Categorical does not know its categories. Use the fitted model, "
                "result.model, or model.bind(data); or pass n_categories=c and codes from 0 to "
                "c - 1, as traced data needs."
            )
        return self.n_categories or max(self.sizes or ())

    @property
    def exists(self) -> np.ndarray:
        """Which entries of ``probs`` are categories and not padding, ``(d, c)`` or ``(1, c)``."""
        return np.arange(self.width) < np.array(self.sizes or (self.width,))[:, None]

    @property
    def support(self) -> Support:  # type: ignore[override]
        return Support(lambda x: (x >= 0) & (x < self.width) & (x == x.round()), "a code")

    # E-step. The base class derives Q from `natural`.

    def natural(self, params: Params) -> tuple[Array, Array]:
        return numerics.safe_log(params["probs"]), jnp.zeros(params["probs"].shape[:-1])

    def sufficient(self, x: Array) -> Array:
        one_hot = x[:, None] == jnp.arange(self.width, dtype=x.dtype)[:, None]
        return one_hot.astype(x.dtype)

    def log_density(self, params: Params, x: Array) -> Array:
        log_probs, _ = self.natural(params)
        return log_probs[jnp.arange(len(x)), x.astype(int)]

    def kernel(self, params: Params) -> Kernel:
        if self.width <= _MAX_INDICATORS:
            return super().kernel(params)
        return Kernel(partial(self.by_row, params), self._count_categories)

    def _count_categories(self, rows: Rows, responsibilities: Array) -> Totals:
        """Add each cell's responsibility to its category, without building one-hot vectors."""
        codes, shares = self.support.shares(rows, responsibilities)
        k, d, _ = shares.shape
        columns = jnp.arange(d)[:, None]
        total = jnp.zeros((k, d, self.width), shares.dtype)
        total = total.at[:, columns, codes.astype(int)].add(shares)
        return Totals(shares.sum(axis=-1), total)

    # M-step.

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        counts = stats.total
        if self.prior is not None:
            counts = jnp.where(self.exists, jnp.maximum(counts + self.prior.pseudocounts(), 0), 0)
        return most_likely(counts, params, fixed)

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None or self.sizes is None or self.exists.all():
            return super().total_log_prior(params)
        # The prior must not see the padding. Take the columns of each size together, cut to size.
        probs, total = params["probs"], jnp.zeros(())
        concentration = jnp.broadcast_to(self.prior.concentration, probs.shape)
        for size in sorted(set(self.sizes)):
            block = ..., np.flatnonzero(np.equal(self.sizes, size)), slice(size)
            prior = self.prior.replace(concentration=concentration[block])
            total += prior.log_density(probs[block])
        return total

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        return simplex.count(parameters.is_fixed(fixed, "probs", params["probs"]) | ~self.exists)

    # Starting values.

    def embed(self, rows: Rows) -> Array:
        # One-hot vectors. If there are very many categories, several share each position.
        codes = rows.values[..., None]
        size = min(self.width, _MAX_INDICATORS)
        indicators = jnp.where(jnp.isnan(codes), jnp.nan, codes % size == jnp.arange(size))
        return indicators.reshape(len(codes), -1)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        count, total = self._count_categories(rows, responsibilities)
        # Starts may be drawn from a subsample. Add one row of average weight to each category, so
        # that one which the subsample lacks stays possible.
        average_weight = count.sum(axis=0)[:, None] / (rows.weights > 0).sum()
        overall = total.sum(axis=0) + self.exists * average_weight
        overall = numerics.divide(overall, overall.sum(-1, keepdims=True), self.exists)
        probs = numerics.divide(total, count[..., None])
        return {"probs": perturb_probabilities(key, probs, overall, draws=count.shape[1])}

    # Reading the data, imputation and samples.

    def survey(self, table: Table, rows: Rows) -> Seen | None:
        return None if self.categories or numerics.is_traced(table.cells) else Seen.of(table)

    def tailor(self, survey: Seen | None, n_components: int) -> Self:
        if survey is None:
            return self
        categories = survey.categories(self.n_categories)
        return self.replace(categories=categories, sizes=tuple(map(len, categories)))

    def encode(self, table: Table) -> HostArray:
        if self.categories:
            return to_codes(table, self.categories)
        # The model has not seen any data, so the values must be codes already.
        return to_codes(table, (tuple(range(self.width)),) * table.shape[1])

    def decode(self, values: HostArray) -> HostArray:
        return from_codes(values, self.categories) if self.categories else values.astype(int)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        def most_probable(shares: Array) -> Array:
            return numerics.einsum("k,kdc->dc", shares, params["probs"]).argmax(axis=-1)

        return jax.lax.map(most_probable, posterior.T, batch_size=_FILL_BATCH).astype(
            posterior.dtype
        )

    def draw(self, params: Params, key: Key) -> Array:
        return jax.random.categorical(key, self.natural(params)[0]).astype(params["probs"].dtype)


def most_likely(counts: Array, params: Params, fixed: Fixed) -> Params:
    """Return the ``probs`` that maximise Σ counts log probs along the last axis.

    The free entries share what the fixed entries leave, in proportion to their counts. Where
    all the counts are zero, the current ``params["probs"]`` are kept.
    """
    free = ~parameters.is_fixed(fixed, "probs", counts)
    counts = jnp.where(free, counts, 0)
    probs = numerics.divide(counts, counts.sum(axis=-1, keepdims=True), params["probs"])
    return parameters.impose({"probs": probs}, fixed, {"probs": simplex})
