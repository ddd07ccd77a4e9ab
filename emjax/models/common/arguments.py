"""Validates the data and the parameters that a model is given, and matches columns by name."""

import ast
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import COVARIATE_FIELDS, Data, Rows, as_data, read_rows, to_device
from emjax.core.data.names import Match, Names, column_names, match_frames, matched_names
from emjax.core.data.table import Table
from emjax.core.errors import DataError
from emjax.core.model import Model
from emjax.core.types import DataLike, Params


class NamedModel(Model):
    """A model that remembers columns' names, in `host_only` attributes whose default is None."""

    def _seal(self) -> Self:
        # Drop an attribute that is None, so that the class's default serves. `for_device` sets the
        # names to None, so a model fitted to a data frame then has the same pytree structure as one
        # fitted to an array, and the two share their compiled programs.
        for name in self.host_only:
            if hasattr(type(self), name) and vars(self).get(name) is None:
                vars(self).pop(name, None)
        return super()._seal()


class CovariateModel(NamedModel):
    """A model that may take covariates, and matches them by name.

    Attributes:
        covariate_names: those of the training data, once bound to covariates in a data frame.
        latent_covariate_names: the same for the latent covariates.
    """

    host_only: ClassVar[tuple[str, ...]] = ("covariate_names", "latent_covariate_names")
    _column_name_attributes = (*Model._column_name_attributes, "latent_covariate_names")
    covariate_names = cast(Any, None)
    latent_covariate_names = cast(Any, None)

    def match_covariates(self, data: DataLike) -> DataLike:
        """Reorder the columns of both kinds of covariates by name, to match the training data."""
        for field in COVARIATE_FIELDS:
            if isinstance(data, Data) and (trained := self._names_of(field)):
                data = data.replace(**{field: match_frames(getattr(data, field), trained, field)})
        return data

    def covariate_table(
        self, data: DataLike, rows: Data, field: str = "covariates"
    ) -> Table | None:
        """The covariates in a ``field`` of ``rows``, with the names that they have in ``data``."""
        if (cells := getattr(rows, field)) is None:
            return None
        names = matched_names(getattr(as_data(data), field), self._names_of(field))
        table = Table(cells, names, field)
        return table if names else table.aligned(self._names_of(field))

    def _names_of(self, field: str) -> Names | None:
        return self.covariate_names if field == "covariates" else self.latent_covariate_names


def refuse_extras(model: Model, **extras: object) -> None:
    """Raise a ``DataError`` if any of ``extras`` is not None: ``model`` has no use for them."""
    if given := [name for name, value in extras.items() if value is not None]:
        raise DataError(f"{type(model).__name__} takes no {' and no '.join(given)}.")


def read_table(model: Model, data: DataLike, columns: Names | None) -> tuple[Table, Rows]:
    """Validate the data of a model that takes only values and weights.

    Returns:
        The values as a table in the order of the training ``columns``, and the weights as rows.
    """
    data = as_data(data)
    refuse_extras(model, covariates=data.covariates)
    table = Table.read(data.values).aligned(columns)
    return table, read_rows(data, table.shape[0])


def read_shaped(
    params: Params, shapes: dict[str, tuple[int, ...]], needed: tuple[str, ...] | None = None
) -> Params:
    """Validate a user's ``params``, and return them as arrays of the given ``shapes``.

    The names in ``needed`` must be present; by default, all the names in ``shapes``.
    """
    dtype = numerics.float_dtype()
    like = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
    values = parameters.read_values("params", params, like, None)
    if absent := [name for name in needed or shapes if name not in values]:
        raise ValueError(f"params lacks {', '.join(absent)}.")
    return to_device(values)


def in_order(table: Table, trained: tuple[str, ...] | None) -> Table:
    """Put ``table``'s columns in the training order.

    ``trained`` holds the training columns as `Table.describe` words them, such as "column 'age'".
    """
    return table.aligned(described_names(trained, table.names))


def described_names(descriptions: tuple[str, ...] | None, given: Names | None) -> Names | None:
    """Recover the columns' names from `Table.describe`'s text; None if the table had no names.

    A name that is not a string, such as a date, is found by its ``repr`` among the ``given`` names.
    """
    if descriptions is None:
        return None
    known = {repr(name): name for name in given or ()}
    texts = [description.removeprefix("column ") for description in descriptions]
    # Descriptions 0, 1, 2, ... come from an array or from a frame with numbered columns. Treat them
    # as names only if the given data has those same names.
    if texts == list(map(str, range(len(texts)))) and known.keys() != set(texts):
        return None
    return tuple(known[text] if text in known else _literal(text) for text in texts)


def as_given(
    values: DataLike, given: DataLike, trained: Names | None, used: Sequence[int] | None = None
) -> Any:
    """Reorder the columns of ``values (..., d)`` from the ``trained`` order to that of ``given``.

    ``used`` holds the positions among the training columns that the model reads, if it ignores the
    others. ``values`` then holds just those columns.
    """
    names = column_names(as_data(given).values)
    if not names or not trained:
        return values
    positions = Match.of(names, trained, used).positions
    if used is not None and len(positions) == len(trained):
        positions = [positions[j] for j in sorted(used)]
    return values if positions == sorted(positions) else values[..., np.argsort(positions)]


def as_described(values: DataLike, given: DataLike, trained: tuple[str, ...] | None) -> Any:
    """Apply `as_given`, where ``trained`` holds `Table.describe`'s text in place of names."""
    return as_given(values, given, described_names(trained, column_names(as_data(given).values)))


def _literal(text: str) -> Hashable:
    """The Python value that ``text`` spells, or the text itself if it spells none."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
