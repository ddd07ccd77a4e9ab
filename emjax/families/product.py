"""Components for tables whose columns are of different kinds."""

import functools
import itertools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.family import Family, Kernel
from emjax.core.numerics.moments import Statistic
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats

# Which columns of a table belong to each part of a product.


#: Columns by position or by name.
Selection = tuple[int | str, ...]


def read_selection(part: str, columns: Any) -> Selection:
    """A position, a name, a slice with both ends, or several positions and names, as a tuple."""
    given = columns
    if isinstance(columns, slice) and isinstance(columns.stop, int):
        columns = range(columns.start or 0, columns.stop, columns.step or 1)
    items = [columns] if isinstance(columns, str) or not hasattr(columns, "__len__") else columns
    if not len(items) or not all(isinstance(item, str) or _is_position(item) for item in items):
        raise ValueError(
            f"The columns of {part!r} must be a position, a name, a list of these, or a slice "
            f"with both ends, not {given!r}."
        )
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)


def locate(selections: dict[str, Selection], table: Table) -> tuple[int, ...]:
    """The positions in ``table`` of all the parts' columns, one part after another."""
    owners: dict[int, str] = {}
    for part, selection in selections.items():
        for position in (_position(part, column, table) for column in selection):
            if position in owners:
                raise DataError(
                    f"Product gives {table.describe(position)} to {owners[position]!r} and again "
                    f"to {part!r}; each column belongs to one part."
                )
            owners[position] = part
    return tuple(owners)


def _position(part: str, column: int | str, table: Table) -> int:
    names, d = table.names or (), table.shape[1]
    if isinstance(column, int):
        if -d <= column < d:
            return column % d
        found = f"has shape {table.shape}"
    elif column in names:
        return names.index(column)
    elif names:
        found = f"has the columns {', '.join(map(repr, names))}"
    else:
        found = "has no names. Pass a data frame, or give columns by position"
    raise DataError(f"Product's part {part!r} asks for column {column!r}, but the data {found}.")


def _is_position(item: Any) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)


# A part of one of these names would be taken for a parameter of the model that holds the product.
_RESERVED = ("weights", "initial", "transition")


class Part(NamedTuple):
    """One factor of a product, and where its columns lie in the encoded values."""

    name: str
    family: Family
    columns: slice

    def own(self, params: Params | None) -> Params:
        """This part's entries of ``params`` or ``fixed``, without their prefix."""
        prefix = f"{self.name}."
        return {
            n.removeprefix(prefix): v for n, v in (params or {}).items() if n.startswith(prefix)
        }

    def prefixed(self, params: Params) -> Params:
        """The inverse of `own`."""
        return {f"{self.name}.{name}": value for name, value in params.items()}

    def view(self, rows: Any) -> Any:
        """The rows as this part's family sees them."""
        covariates = rows.covariates if self.family.takes_covariates else None
        return rows.replace(values=rows.values[:, self.columns], covariates=covariates)


class Placement(Statistic):
    """Where the parts' columns are in a table of ``width`` columns; the same in every batch."""

    positions: tuple[int, ...]
    width: int

    def __add__(self, other: "Placement") -> "Placement":
        return self


class Product(Family):
    """Groups of columns that are independent given the component, each with its own family.

    Log densities and Q are sums over the parts, so each part takes its own M-step. Parameters are
    the parts', prefixed with their names, as in ``"age.mean"``. Columns that no part names are
    ignored; ``sample`` and ``impute`` return the others, in the data's order.

    Args:
        **parts: ``name=(family, columns)``, where ``columns`` is a position, a data frame's
            column name, or a list of these.
    """

    host_only = ("selections",)

    def __init__(self, /, **parts: tuple[Family, Any]) -> None:
        if not parts:
            raise TypeError("Product needs parts, as in em.Product(age=(em.Gaussian(), 0), ...).")
        for name, part in parts.items():
            if not (
                isinstance(part, tuple | list) and len(part) == 2 and isinstance(part[0], Family)
            ):
                raise TypeError(
                    f"Product's part {name!r} must be a pair (family, columns), such as "
                    f"(em.Gaussian(), [0, 1]), not {part!r}."
                )
            if "." in name or name in _RESERVED:
                raise ValueError(
                    f"A part's name must have no dot and be none of {_RESERVED}: {name!r}."
                )
        self.names = tuple(parts)
        self.families = tuple(family for family, _ in parts.values())
        self.selections = tuple(read_selection(name, part[1]) for name, part in parts.items())
        self.sizes = tuple(map(len, self.selections))
        self.placement: Placement | None = None

    def __repr__(self) -> str:
        parts = zip(self.parts, self.selections or itertools.repeat(()), strict=False)
        return f"Product({', '.join(f'{p.name}=({p.family!r}, {list(s)})' for p, s in parts)})"

    @property
    def parts(self) -> list[Part]:
        """The factors. Encoded values hold their columns one part after another."""
        spans = itertools.starmap(slice, itertools.pairwise(itertools.accumulate((0, *self.sizes))))
        return list(map(Part, self.names, self.families, spans))

    # What the parts declare.

    @property
    def constraints(self) -> dict[str, Any]:
        return self._join(family.constraints for family in self.families)

    @property
    def shared(self) -> tuple[str, ...]:
        return tuple(self._join(dict.fromkeys(family.shared) for family in self.families))

    @property
    def partial_m_step(self) -> tuple[str, ...]:
        return tuple(self._join(dict.fromkeys(family.partial_m_step) for family in self.families))

    @property
    def location(self) -> str | None:
        return next(
            (f"{p.name}.{p.family.location}" for p in self.parts if p.family.location), None
        )

    @property
    def additive(self) -> bool:
        return all(family.additive for family in self.families)

    @property
    def monotone(self) -> bool:
        return all(family.monotone for family in self.families)

    @property
    def exchangeable(self) -> bool:
        return all(family.exchangeable for family in self.families)

    @property
    def takes_covariates(self) -> bool:
        return any(family.takes_covariates for family in self.families)

    # One component.

    def init(self, key: Key, data: Any) -> Params:
        return self._join(p.family.init(key, p.view(data)) for p, key in self._keyed(key))

    def log_prob(self, params: Params, x: Array, covariates: Any = None) -> Scalar:
        return _sum(
            p.family.log_prob(p.own(params), x[p.columns], **p.family.with_covariates(covariates))
            for p in self.parts
        )

    def log_prior(self, params: Params) -> Scalar:
        return _sum(p.family.log_prior(p.own(params)) for p in self.parts)

    def draw(self, params: Params, key: Key, covariates: Any = None) -> Array:
        draws = [
            p.family.draw(p.own(params), key, **p.family.with_covariates(covariates))
            for p, key in self._keyed(key)
        ]
        return jnp.hstack(draws).astype(numerics.float_dtype())

    # The data.

    def survey(self, table: Table, rows: Rows) -> tuple[Placement, list[Stats]]:
        positions = self.locate_columns(table)
        surveys = [
            p.family.survey(
                table.select(positions[p.columns]),
                rows if p.family.takes_covariates else rows.replace(covariates=None),
            )
            for p in self.parts
        ]
        return Placement(positions, table.shape[1]), surveys

    def tailor(self, survey: tuple[Placement, list[Stats]], n_components: int) -> Self:
        pairs = zip(self.families, survey[1], strict=True)
        families = tuple(family.tailor(own, n_components) for family, own in pairs)
        return self.replace(families=families, placement=survey[0])

    def encode(self, table: Table) -> Any:
        positions = self.locate_columns(table)
        blocks = [p.family.encode(table.select(positions[p.columns])) for p in self.parts]
        return numerics.namespace(blocks).concatenate(blocks, axis=1)

    def decode(self, values: Array) -> Any:
        blocks = [p.family.decode(values[:, p.columns]) for p in self.parts]
        xp = jnp if numerics.is_traced(blocks) else np
        if any(block.dtype.kind in "OU" for block in blocks):
            blocks = [np.asarray(block).astype(object) for block in blocks]
        given: Any = list(itertools.chain(*self.selections))
        unbound = range(len(given)) if self.selects_by_name else given
        positions = self.placement.positions if self.placement else unbound
        # Positions that count from the end come last.
        order = sorted(range(len(given)), key=lambda j: (positions[j] < 0, positions[j]))
        return xp.concatenate(blocks, axis=1)[:, np.array(order)]

    @property
    def selects_by_name(self) -> bool:
        """Whether any part gives a column by its name."""
        return any(isinstance(column, str) for column in itertools.chain(*self.selections))

    def check_names(self, table: Table) -> None:
        """Refuse a table without a column that a part names. No other may take its place."""
        for part, selection in zip(self.names, self.selections, strict=True):
            locate({part: tuple(column for column in selection if isinstance(column, str))}, table)

    def locate_columns(self, table: Table) -> tuple[int, ...]:
        """The columns' positions. After a fit, a table with no names may stand for a frame."""
        known, d = self.placement, table.shape[1]
        if known is None or (self.selects_by_name and table.names):
            return locate(dict(zip(self.names, self.selections, strict=True)), table)
        if d == known.width:
            return known.positions
        if d == len(known.positions):
            return tuple(map(sorted(known.positions).index, known.positions))
        raise DataError(
            f"data has shape {table.shape}; expected {(table.shape[0], known.width)}, as fitted."
        )

    # All components.

    def embed(self, rows: Rows) -> Array:
        return jnp.concatenate([p.family.embed(p.view(rows)) for p in self.parts], axis=1)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        return self._join(
            p.family.start(key, p.view(rows), responsibilities) for p, key in self._keyed(key)
        )

    def kernel(self, params: Params) -> Kernel:
        kernels = [(p, p.family.kernel(p.own(params))) for p in self.parts]
        return Kernel(
            lambda rows: _sum(kernel.log_densities(p.view(rows)) for p, kernel in kernels),
            lambda rows, shares: {
                p.name: kernel.sums(p.view(rows), shares) for p, kernel in kernels
            },
            lambda sums: {p.name: kernel.statistics(sums[p.name]) for p, kernel in kernels},
            width=sum(kernel.width for _, kernel in kernels),
        )

    def expected_log_prob(self, params: Params, stats: Stats, rows: Rows) -> Scalar:
        return _sum(
            p.family.expected_log_prob(p.own(params), stats[p.name], p.view(rows))
            for p in self.parts
        )

    def total_log_prior(self, params: Params) -> Scalar:
        return _sum(p.family.total_log_prior(p.own(params)) for p in self.parts)

    def maximize(self, params: Params, stats: Stats, rows: Rows, fixed: Fixed) -> Params:
        return self._join(
            p.family.maximize(p.own(params), stats[p.name], p.view(rows), p.own(fixed))
            for p in self.parts
        )

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        blocks = [p.family.fill(p.own(params), p.view(rows), posterior) for p in self.parts]
        return jnp.concatenate(blocks, axis=1)

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        return sum(p.family.n_free(p.own(params), p.own(fixed)) for p in self.parts)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return self._blame(
            p.family.collapses(p.own(params), counts, p.own(fixed)) for p in self.parts
        )

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        return self._blame(
            p.family.runaways(p.own(params), p.view(rows), p.own(fixed)) for p in self.parts
        )

    def shortcut(self) -> Self | None:
        faster = [family.shortcut() for family in self.families]
        if not any(faster):
            return None
        pairs = zip(faster, self.families, strict=True)
        return self.replace(families=tuple(fast or family for fast, family in pairs))

    def row_rounding(self, params: Params) -> Array:
        return _sum(p.family.row_rounding(p.own(params)) for p in self.parts)

    def _keyed(self, key: Key) -> Iterator[tuple[Part, Key]]:
        return zip(self.parts, jax.random.split(key, len(self.names)), strict=True)

    def _join(self, groups: Iterable[Params]) -> Params:
        """One dict, by prefixed name, from one for each part."""
        pairs = zip(self.parts, groups, strict=True)
        return {name: value for p, group in pairs for name, value in p.prefixed(group).items()}

    def _blame(self, groups: Iterable[dict[Flaw, Array]]) -> dict[Flaw, Array]:
        """The flaws of all the parts, each with its part's name."""
        return {
            flaw._replace(cause=f"in the part {name!r}, {flaw.cause}"): found
            for name, group in zip(self.names, groups, strict=True)
            for flaw, found in group.items()
        }


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)
