"""Replaces missing values with harmless ones, for code that cannot take NaN."""

import jax.numpy as jnp
from jax import lax

from emjax.core.data.containers import Rows
from emjax.core.types import Array


def fill_forward(rows: Rows) -> Rows:
    """Replace each missing cell with the last observed value above it in its column.

    Cells above a column's first observed value take its last one. A column with no observed value
    is filled with ones, which most distributions can produce.
    """
    if rows.missing is False:
        return rows
    observed = ~jnp.isnan(rows.values)
    last = lax.cummax(jnp.where(observed, jnp.arange(len(observed))[:, None], -1))
    values = jnp.take_along_axis(rows.values, jnp.where(last < 0, last[-1], last), axis=0)
    return rows.replace(values=jnp.where(jnp.isnan(values), 1, values), missing=False)


def mask_empty_rows(rows: Rows) -> tuple[Rows, Array]:
    """Fill the rows that have no observed cell, and leave all other rows as they are.

    Returns:
        The new rows, and a mask ``(n,)`` of those that were filled, which the caller must ignore.
    """
    if rows.missing is False:
        return rows, jnp.zeros(len(rows.values), bool)
    empty = jnp.isnan(rows.values).all(axis=1)
    values = jnp.where(empty[:, None], fill_forward(rows).values, rows.values)
    return rows.replace(values=values), empty
