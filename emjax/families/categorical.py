"""Categorical components."""

import numbers
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import simplex
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table, spells_number
from emjax.core.errors import DataError, whole_number
from emjax.core.family import Kernel
from emjax.core.numerics.moments import Statistic
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.families.common.columnwise import Support
from emjax.families.common.exponential_family import ExponentialFamily, Totals, soften
from emjax.priors import Dirichlet

# The categories of each column of a table, and the codes that stand for them.


#: For each column, its categories in the order of their codes.
Categories = tuple[tuple[int | str, ...], ...]


class Seen(Statistic):
    """The categories that occur in each column, and how messages refer to the columns."""

    columns: tuple[frozenset[int | str], ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, table: Table) -> "Seen":
        """Fractions are refused, since they are far more often measurements than labels."""
        found = [{_label(value) for value in _distinct(cells)} for cells in table.cells.T]
        if any(isinstance(label, float) for labels in found for label in labels):
            fractions = np.frompyfunc(lambda value: isinstance(_label(value), float), 1, 1)
            table.refuse(
                fractions(table.cells).astype(bool),
                "a category: a whole number or text. Convert other labels to text",
            )
        names = tuple(table.describe(j) for j in range(len(found)))
        return cls(tuple(frozenset(labels - {None}) for labels in found), names)

    def __add__(self, other: "Seen") -> "Seen":
        pairs = zip(self.columns, other.columns, strict=True)
        return self.replace(columns=tuple(ours | theirs for ours, theirs in pairs))

    def categories(self, n_categories: int | None) -> Categories:
        """Each column's categories in ascending order. Given their number, integers are codes."""
        ordered = []
        for labels, name in zip(self.columns, self.names, strict=True):
            if not labels:
                raise DataError(f"data has no observed value in {name}. Leave the column out.")
            if n_categories is not None and all(isinstance(label, int) for label in labels):
                labels = frozenset(range(n_categories))
            if n_categories is not None and len(labels) > n_categories:
                raise DataError(
                    f"data has {len(labels)} categories in {name}, more than "
                    f"n_categories={n_categories}. Leave n_categories out."
                )
            ordered.append(tuple(sorted(labels, key=lambda x: (isinstance(x, str), x))))
        return tuple(ordered)


def to_codes(table: Table, categories: Categories) -> Any:
    """Each cell's place among its column's categories, ``(n, d)``, with NaN where missing."""
    if table.shape[1] != len(categories):
        n, d = table.shape
        raise DataError(
            f"data has shape {(n, d)}; expected {(n, len(categories))}, as in training."
        )
    columns = [_codes(cells, known) for cells, known in zip(table.cells.T, categories, strict=True)]
    codes = numerics.namespace(columns).stack(columns, axis=1)
    if not numerics.is_traced(codes) and (unseen := codes < 0).any():
        column = int(np.argmax(unseen) % len(categories))
        known = categories[column]
        if all(isinstance(label, int) for label in known) and table.cells.dtype == object:
            _refuse_stray_word(table.select([column]))
        shown = ", ".join(map(repr, known[:12])) + ", ..." * (len(known) > 12)
        table.refuse(unseen, f"one of the categories {shown}")
    return codes


def from_codes(codes: Array, categories: Categories) -> Any:
    """The categories that complete ``codes (n, d)`` stand for. Under tracing, text stays coded."""
    kinds = {type(label) for known in categories for label in known}
    if numerics.is_traced(codes):
        if str in kinds:
            return codes
        pairs = zip(categories, codes.T.astype(int), strict=True)
        return jnp.stack([jnp.asarray(known)[index] for known, index in pairs], axis=1)
    dtype = kinds.pop() if len(kinds) == 1 else object
    pairs = zip(categories, np.asarray(codes).T.astype(int), strict=True)
    return np.stack([np.array(known, dtype)[index] for known, index in pairs], axis=1)


def _refuse_stray_word(column: Table) -> None:
    """If a column of numbers was read as text, show the cell that caused that."""
    if any(map(spells_number, column.cells.flat)):
        column.refuse_words()


def _codes(cells: Any, known: tuple[int | str, ...]) -> Any:
    """One column's codes, with -1 for what is not ``known``."""
    if cells.dtype == object:
        place: dict[Any, float] = {None: np.nan} | {label: i for i, label in enumerate(known)}
        code = {value: place.get(_label(value), -1) for value in _distinct(cells)}
        return np.fromiter(map(code.get, cells), float, len(cells))
    xp = numerics.namespace(cells)
    # Integers come first among the categories, in ascending order.
    whole = xp.asarray([*(label for label in known if isinstance(label, int)), np.inf])
    index = xp.minimum(xp.searchsorted(whole, cells), len(whole) - 1)
    found = (whole[index] == cells) & xp.isfinite(cells)
    return xp.where(xp.isnan(cells), xp.nan, xp.where(found, index, -1))


def _distinct(cells: np.ndarray) -> Any:
    return set(cells) if cells.dtype == object else np.unique(cells).tolist()


def _label(value: Any) -> Any:
    """A cell as an int or a string; None if it is missing, and a float if it is no category."""
    if value is None or value != value:
        return None
    if isinstance(value, numbers.Real | np.bool_):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[arg-type]
    return str(value)


# With more categories than this, looking codes up beats multiplying by their indicators.
_INDICATORS = 64


class Categorical(ExponentialFamily):
    """Labels in independent columns, p(x) = probs[x], with ``probs (k, d, c)``.

    With Nₓ the expected number of rows in category x, Q = Σₓ Nₓ log probsₓ is largest at
    probsₓ ∝ Nₓ. A Dirichlet(a) prior adds a - 1 to each Nₓ.

    Args:
        n_categories: ``c``, which makes integers in the data codes from 0 to c - 1. With None,
            a column's categories are the integers or strings found in it.
        prior: an ``em.priors.Dirichlet`` on the probabilities, or None for maximum likelihood.

    Attributes:
        categories: once bound, each column's categories in the order of the last axis of
            ``probs``, which is ascending. Columns with fewer than ``c`` are padded with zeros.
    """

    constraints = {"probs": simplex}
    location = "probs"
    conjugate = Dirichlet
    rank = 2
    host_only = ("categories",)

    def __init__(self, n_categories: int | None = None, prior: Any = None) -> None:
        super().__init__(prior)
        given = n_categories is not None
        self.n_categories = whole_number("n_categories", n_categories) if given else None
        self.categories: Categories | None = None
        self.sizes: tuple[int, ...] | None = None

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

    # The steps.

    def natural(self, params: Params) -> tuple[Array, Array]:
        return numerics.safe_log(params["probs"]), jnp.zeros(params["probs"].shape[:-1])

    def sufficient(self, x: Array) -> Array:
        return (x[:, None] == jnp.arange(self.width, dtype=x.dtype)[:, None]).astype(x.dtype)

    def log_density(self, params: Params, x: Array) -> Array:
        return self.natural(params)[0][jnp.arange(len(x)), x.astype(int)]

    def kernel(self, params: Params) -> Kernel:
        if self.width <= _INDICATORS:
            return super().kernel(params)
        return Kernel(partial(self.by_row, params), self._tally)

    def _tally(self, rows: Rows, responsibilities: Array) -> Totals:
        codes, shares = self.support.shares(rows, responsibilities)
        k, d, _ = shares.shape
        columns = jnp.arange(d)[:, None]
        total = (
            jnp.zeros((k, d, self.width), shares.dtype)
            .at[:, columns, codes.astype(int)]
            .add(shares)
        )
        return Totals(shares.sum(axis=-1), total)

    def maximize(self, params: Params, stats: Totals, rows: Rows, fixed: Fixed) -> Params:
        counts = stats.total
        if self.prior is not None:
            counts = jnp.where(self.exists, jnp.maximum(counts + self.prior.pseudocounts(), 0), 0)
        return most_likely(counts, params, fixed)

    def total_log_prior(self, params: Params) -> Scalar:
        if self.prior is None or self.sizes is None or self.exists.all():
            return super().total_log_prior(params)
        probs, total = params["probs"], jnp.zeros(())
        concentration = jnp.broadcast_to(self.prior.concentration, probs.shape)
        for size in sorted(set(self.sizes)):
            block = ..., np.flatnonzero(np.equal(self.sizes, size)), slice(size)
            total += self.prior.replace(concentration=concentration[block]).log_density(
                probs[block]
            )
        return total

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        return simplex.count(parameters.is_fixed(fixed, "probs", params["probs"]) | ~self.exists)

    # Starts.

    def embed(self, rows: Rows) -> Array:
        codes, size = rows.values[..., None], min(self.width, _INDICATORS)
        indicators = jnp.where(jnp.isnan(codes), jnp.nan, codes % size == jnp.arange(size))
        return indicators.reshape(len(codes), -1)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        count, total = self._tally(rows, responsibilities)
        # The rows may be a sample, so a category that they lack must stay possible.
        overall = total.sum(axis=0) + self.exists * count.sum(axis=0)[:, None] / len(rows.weights)
        overall = numerics.divide(overall, overall.sum(-1, keepdims=True), self.exists)
        return {
            "probs": soften(key, numerics.divide(total, count[..., None]), overall, count.shape[1])
        }

    # The data.

    def survey(self, table: Table, rows: Rows) -> Seen | None:
        return None if self.categories or numerics.is_traced(table.cells) else Seen.of(table)

    def tailor(self, survey: Seen | None, n_components: int) -> Self:
        if survey is None:
            return self
        categories = survey.categories(self.n_categories)
        return self.replace(categories=categories, sizes=tuple(map(len, categories)))

    def encode(self, table: Table) -> Any:
        return to_codes(table, self.categories or (tuple(range(self.width)),) * table.shape[1])

    def decode(self, values: Array) -> Any:
        return from_codes(values, self.categories) if self.categories else values.astype(int)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        def most_probable(shares: Array) -> Array:
            return numerics.einsum("k,kdc->dc", shares, params["probs"]).argmax(axis=-1)

        return jax.lax.map(most_probable, posterior.T, batch_size=1024).astype(posterior.dtype)

    def draw(self, params: Params, key: Key) -> Array:
        return jax.random.categorical(key, self.natural(params)[0]).astype(params["probs"].dtype)


def most_likely(counts: Array, params: Params, fixed: Fixed) -> Params:
    """The ``probs`` that maximise Σ counts log probs: the free ones share what the fixed leave."""
    free = ~parameters.is_fixed(fixed, "probs", counts)
    counts = jnp.where(free, counts, 0)
    probs = numerics.divide(counts, counts.sum(axis=-1, keepdims=True), params["probs"])
    return parameters.impose({"probs": probs}, fixed, {"probs": simplex})
