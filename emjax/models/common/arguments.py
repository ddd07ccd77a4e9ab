"""Reading the arguments of models' methods."""

import ast
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows, as_data, read_rows, to_device
from emjax.core.data.names import Match, Names, column_names, match_frames, matched_names
from emjax.core.data.table import Table
from emjax.core.errors import DataError
from emjax.core.model import Model
from emjax.core.types import Params


class NamedModel(Model):
    """A model that records names of columns in `host_only` attributes whose default is None."""

    def _seal(self) -> Self:
        # Names that are None are left to the class's default. A model fitted to a frame then has
        # the same structure on the device as one fitted to an array, and shares its programs.
        for name in self.host_only:
            if hasattr(type(self), name) and vars(self).get(name) is None:
                vars(self).pop(name, None)
        return super()._seal()


class CovariateModel(NamedModel):
    """A model that may take covariates, and matches them by name.

    Attributes:
        covariate_names: those of the training data, once bound to covariates in a data frame.
    """

    host_only: ClassVar[tuple[str, ...]] = ("covariate_names",)
    covariate_names = cast(Any, None)

    def match_covariates(self, data: Any) -> Any:
        """``data`` with its covariates in the training order."""
        if not isinstance(data, Data) or not self.covariate_names:
            return data
        covariates = match_frames(data.covariates, self.covariate_names, "covariates")
        return data.replace(covariates=covariates)

    def covariate_table(self, data: Any, rows: Data) -> Table | None:
        """The covariates of ``rows``, which were read from ``data``, with their names."""
        if rows.covariates is None:
            return None
        names = matched_names(as_data(data).covariates, self.covariate_names)
        table = Table(rows.covariates, names, "covariates")
        return table if names else table.aligned(self.covariate_names)


def refuse_extras(model: Any, **extras: Any) -> None:
    """Raise a ``DataError`` if any of ``extras``, for which ``model`` has no use, was given."""
    if given := [name for name, value in extras.items() if value is not None]:
        raise DataError(f"{type(model).__name__} takes no {' and no '.join(given)}.")


def read_table(model: Any, data: Any, columns: tuple[Any, ...] | None) -> tuple[Table, Rows]:
    """The data of a model that takes only values and weights, in the order of its ``columns``."""
    data = as_data(data)
    refuse_extras(model, covariates=data.covariates)
    table = Table.read(data.values).aligned(columns)
    return table, read_rows(data, table.shape[0])


def read_shaped(
    params: Params, shapes: dict[str, tuple[int, ...]], needed: tuple[str, ...] | None = None
) -> Params:
    """``params`` as arrays of the given ``shapes``. All must be there, or just those ``needed``."""
    dtype = numerics.float_dtype()
    like = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
    values = parameters.read_values("params", params, like, None)
    if absent := [name for name in needed or shapes if name not in values]:
        raise ValueError(f"params lacks {', '.join(absent)}.")
    return to_device(values)


def in_order(table: Table, trained: tuple[str, ...] | None) -> Table:
    """`Table.aligned` for a model that records its columns as `Table.describe` words them."""
    return table.aligned(described_names(trained, table.names))


def described_names(descriptions: tuple[str, ...] | None, given: Names | None) -> Names | None:
    """The names that `Table.describe` worded as ``descriptions``; None if the table had none.

    A name that is not text is recognised by looking for it among the ``given`` names.
    """
    if descriptions is None:
        return None
    known = {repr(name): name for name in given or ()}
    texts = [description.removeprefix("column ") for description in descriptions]
    # The columns of an array are described by their positions, just as numbered columns are.
    if texts == list(map(str, range(len(texts)))) and known.keys() != set(texts):
        return None
    return tuple(known[text] if text in known else _literal(text) for text in texts)


def as_given(
    values: Any, given: Any, trained: Names | None, used: Sequence[int] | None = None
) -> Any:
    """``values (..., d)`` from the training order of columns into that of the ``given`` data.

    ``used`` is as in `Match.of`; ``values`` then holds just those columns.
    """
    names = column_names(as_data(given).values)
    if not names or not trained:
        return values
    positions = Match.of(names, trained, used).positions
    if used is not None and len(positions) == len(trained):
        positions = [positions[j] for j in sorted(used)]
    return values if positions == sorted(positions) else values[..., np.argsort(positions)]


def as_described(values: Any, given: Any, trained: tuple[str, ...] | None) -> Any:
    """`as_given` for a model that records its columns as `Table.describe` words them."""
    return as_given(values, given, described_names(trained, column_names(as_data(given).values)))


def _literal(text: str) -> Hashable:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
