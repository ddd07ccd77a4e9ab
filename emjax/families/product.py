"""Components for tables whose columns are of different kinds."""

import functools
import itertools
import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import Constraint
from emjax.core import family_parameters, numerics
from emjax.core.data.containers import Data, Rows
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.family import Family, Kernel
from emjax.core.numerics.moments import Statistic
from emjax.core.types import Array, Fixed, HostArray, Key, Params, Scalar, Stats

#: Columns, each given by its position or its name.
Selection = tuple[int | str, ...]
#: The ways in which a user may give the columns of a part.
ColumnsLike = int | str | slice | Sequence[int | str] | np.ndarray
RowsT = TypeVar("RowsT", Rows, Data)

# Mixtures and HMMs have parameters of these names, so a part may not take them.
_RESERVED = ("weights", "initial", "transition")


class Part(NamedTuple):
    """One factor of a product, and where its columns lie in the encoded values."""

    name: str
    family: Family
    columns: slice

    def own(self, params: Params | None) -> Params:
        """Return this part's entries of ``params`` or ``fixed``, without their prefix."""
        prefix = f"{self.name}."
        entries = {
            name.removeprefix(prefix): value
            for name, value in (params or {}).items()
            if name.startswith(prefix)
        }
        return family_parameters.from_dict(entries)

    def prefixed(self, params: Params) -> Params:
        """Put this part's name in front of each parameter's name. This undoes `own`."""
        entries = family_parameters.to_dict(params)
        return {f"{self.name}.{name}": value for name, value in entries.items()}

    def view(self, rows: RowsT) -> RowsT:
        """Return the rows with only this part's columns, and covariates only for a regression."""
        covariates = rows.covariates if self.family.takes_covariates else None
        return rows.replace(values=rows.values[:, self.columns], covariates=covariates)


class Placement(Statistic):
    """Where the parts' columns are in the data. It is the same for every batch of rows.

    Attributes:
        positions: the column numbers, one part after another.
        width: how many columns the data has, including those that no part uses.
    """

    positions: tuple[int, ...]
    width: int

    def __add__(self, other: "Placement") -> "Placement":
        return self


class Product(Family):
    """Groups of columns that are independent given the component, each with its own family.

    The density is the product of the parts' densities. So Q is a sum over the parts, and each part
    takes its own M-step. The parameters are those of the parts, prefixed with the part's name, as
    in ``"age.mean"``.

    Columns that no part names are ignored. ``sample`` and ``impute`` return the other columns, in
    the data's order.

    Args:
        **parts: ``name=(family, columns)``, where ``columns`` is a position, a data frame's
            column name, or a list of these.

    Example:
        >>> import emjax as em
        >>> family = em.Product(visits=(em.Poisson(), 0), smokes=(em.Bernoulli(), 1))
        >>> people = [[2, 0], [5, 1], [1, 0], [4, 0]]
        >>> start = {"weights": [1.0], "visits.rate": [[1.0]], "smokes.probs": [[0.5]]}
        >>> params = em.step(em.Mixture(family, 1), start, people)
        >>> [round(float(params[name][0, 0]), 2) for name in ("visits.rate", "smokes.probs")]
        [3.0, 0.25]

    References:
        Hunt and Jorgensen (1999), "Mixture model clustering using the MULTIMIX program",
        *Australian and New Zealand Journal of Statistics* 41.
    """

    has_own_checks = True
    host_only = ("selections",)

    def __init__(self, /, **parts: tuple[Family, ColumnsLike]) -> None:
        if not parts:
            raise TypeError("Product needs parts, as in em.Product(age=(em.Gaussian(), 0), ...).")
        for name, part in parts.items():
            is_pair = isinstance(part, tuple | list) and len(part) == 2
            if not (is_pair and isinstance(part[0], Family)):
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
        self.selections = tuple(_read_selection(name, part[1]) for name, part in parts.items())
        self.sizes = tuple(map(len, self.selections))
        self.placement: Placement | None = None

    def __repr__(self) -> str:
        # The copy that compiled code receives has no selections.
        pairs = zip(self.parts, self.selections or itertools.repeat(()), strict=False)
        arguments = (f"{part.name}=({part.family!r}, {list(columns)})" for part, columns in pairs)
        return f"Product({', '.join(arguments)})"

    @property
    def parts(self) -> list[Part]:
        """The factors. Encoded values hold their columns one part after another."""
        edges = itertools.accumulate(self.sizes, initial=0)
        spans = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        return list(map(Part, self.names, self.families, spans))

    # What the parts declare.

    @property
    def constraints(self) -> dict[str, Constraint]:
        return self._join(dict(family.constraints) for family in self.families)

    @property
    def shared(self) -> tuple[str, ...]:
        return tuple(self._join(dict.fromkeys(family.shared) for family in self.families))

    @property
    def partial_m_step(self) -> tuple[str, ...]:
        return tuple(self._join(dict.fromkeys(family.partial_m_step) for family in self.families))

    @property
    def location(self) -> str | None:
        for part in self.parts:
            if part.family.location:
                return f"{part.name}.{part.family.location}"
        return None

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

    # E-step, Q and M-step.

    def kernel(self, params: Params) -> Kernel:
        kernels = [(part, part.family.kernel(part.own(params))) for part in self.parts]

        def log_densities(rows: Rows) -> Array:
            return _sum(kernel.log_densities(part.view(rows)) for part, kernel in kernels)

        def sums(rows: Rows, responsibilities: Array) -> dict[str, Stats]:
            return {
                part.name: kernel.sums(part.view(rows), responsibilities)
                for part, kernel in kernels
            }

        def statistics(sums: dict[str, Stats]) -> dict[str, Stats]:
            return {part.name: kernel.statistics(sums[part.name]) for part, kernel in kernels}

        width = sum(kernel.width for _, kernel in kernels)
        return Kernel(log_densities, sums, statistics, width=width)

    def expected_log_prob(self, params: Params, stats: Stats, rows: Rows) -> Scalar:
        return _sum(
            part.family.expected_log_prob(part.own(params), stats[part.name], part.view(rows))
            for part in self.parts
        )

    def total_log_prior(self, params: Params) -> Scalar:
        return _sum(part.family.total_log_prior(part.own(params)) for part in self.parts)

    def maximize(self, params: Params, stats: Stats, rows: Rows, fixed: Fixed) -> Params:
        return self._join(
            part.family.maximize(
                part.own(params), stats[part.name], part.view(rows), part.own(fixed)
            )
            for part in self.parts
        )

    # Reading the data.

    def survey(self, table: Table, rows: Rows) -> tuple[Placement, list[Stats]]:
        positions = self.locate_columns(table)
        surveys = [
            part.family.survey(
                table.select(positions[part.columns]),
                rows if part.family.takes_covariates else rows.replace(covariates=None),
            )
            for part in self.parts
        ]
        return Placement(positions, table.shape[1]), surveys

    def tailor(self, survey: tuple[Placement, list[Stats]], n_components: int) -> Self:
        placement, surveys = survey
        pairs = zip(self.families, surveys, strict=True)
        families = tuple(family.tailor(own, n_components) for family, own in pairs)
        return self.replace(families=families, placement=placement)

    def encode(self, table: Table) -> HostArray:
        positions = self.locate_columns(table)
        blocks = [part.family.encode(table.select(positions[part.columns])) for part in self.parts]
        return numerics.namespace(blocks).concatenate(blocks, axis=1)

    def decode(self, values: Array) -> Any:
        blocks = [part.family.decode(values[:, part.columns]) for part in self.parts]
        xp = jnp if numerics.is_traced(blocks) else np
        # If any part gives text, use objects, or NumPy would turn the numbers into text too.
        if any(block.dtype.kind in "OU" for block in blocks):
            blocks = [np.asarray(block).astype(object) for block in blocks]
        # Restore the data's order of columns. A model that has seen no data cannot place names,
        # and keeps the order of its parts.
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
        """Raise a ``DataError`` if ``table`` lacks a column that a part asks for by name."""
        for part, selection in zip(self.names, self.selections, strict=True):
            locate({part: tuple(column for column in selection if isinstance(column, str))}, table)

    def locate_columns(self, table: Table) -> tuple[int, ...]:
        """Return the positions of the parts' columns in ``table``, one part after another.

        Once the model has seen data, a table without names is accepted too. It must have either
        all the columns of that data or only the used ones, in the same order.
        """
        known = self.placement
        d = table.shape[1]
        if known is None or (self.selects_by_name and table.names):
            return locate(dict(zip(self.names, self.selections, strict=True)), table)
        if d == known.width:
            return known.positions
        if d == len(known.positions):
            return tuple(map(sorted(known.positions).index, known.positions))
        raise DataError(
            f"data has shape {table.shape}; expected {(table.shape[0], known.width)}, as fitted."
        )

    # Starting values.

    def embed(self, rows: Rows) -> Array:
        return jnp.concatenate([part.family.embed(part.view(rows)) for part in self.parts], axis=1)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        return self._join(
            part.family.start(key, part.view(rows), responsibilities)
            for part, key in self._with_keys(key)
        )

    # The hooks for a single component.

    def init(self, key: Key, data: Data) -> Params:
        return self._join(
            part.family.init(key, part.view(data)) for part, key in self._with_keys(key)
        )

    def log_prob(self, params: Params, x: Array, covariates: Array | None = None) -> Scalar:
        return _sum(
            part.family.log_prob(
                part.own(params), x[part.columns], **part.family.with_covariates(covariates)
            )
            for part in self.parts
        )

    def log_prior(self, params: Params) -> Scalar:
        return _sum(part.family.log_prior(part.own(params)) for part in self.parts)

    def draw(self, params: Params, key: Key, covariates: Array | None = None) -> Array:
        draws = [
            part.family.draw(part.own(params), key, **part.family.with_covariates(covariates))
            for part, key in self._with_keys(key)
        ]
        return jnp.hstack(draws).astype(numerics.float_dtype())

    # Imputation, degenerate components, the fast path and round-off.

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        blocks = [
            part.family.fill(part.own(params), part.view(rows), posterior) for part in self.parts
        ]
        return jnp.concatenate(blocks, axis=1)

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        return sum(part.family.n_free(part.own(params), part.own(fixed)) for part in self.parts)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return self._name_parts(
            part.family.collapses(part.own(params), counts, part.own(fixed)) for part in self.parts
        )

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        return self._name_parts(
            part.family.runaways(part.own(params), part.view(rows), part.own(fixed))
            for part in self.parts
        )

    def shortcut(self) -> Self | None:
        faster = [family.shortcut() for family in self.families]
        if not any(faster):
            return None
        pairs = zip(faster, self.families, strict=True)
        return self.replace(families=tuple(fast or family for fast, family in pairs))

    def row_rounding(self, params: Params) -> Array:
        return _sum(part.family.row_rounding(part.own(params)) for part in self.parts)

    # Helpers that go through the parts.

    def _with_keys(self, key: Key) -> Iterator[tuple[Part, Key]]:
        """Pair each part with a random key of its own."""
        return zip(self.parts, jax.random.split(key, len(self.names)), strict=True)

    def _join(self, groups: Iterable[Params]) -> Params:
        """Merge one dict for each part into a single dict, with prefixed names."""
        pairs = zip(self.parts, groups, strict=True)
        return {
            name: value for part, group in pairs for name, value in part.prefixed(group).items()
        }

    def _name_parts(self, groups: Iterable[dict[Flaw, Array]]) -> dict[Flaw, Array]:
        """Merge the parts' flaws, and say in each message which part has the flaw."""
        return {
            flaw._replace(cause=f"in the part {name!r}, {flaw.cause}"): found
            for name, group in zip(self.names, groups, strict=True)
            for flaw, found in group.items()
        }


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


# Finding the parts' columns in a table.


def _read_selection(part: str, columns: Any) -> Selection:
    """Convert the columns that a user gave for ``part`` to a tuple, or raise a ``ValueError``."""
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
    """Return the positions in ``table`` of all the parts' columns, one part after another."""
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
    """Return the position of one column, or raise a ``DataError`` that says what the data has."""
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


def _is_position(item: object) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)
