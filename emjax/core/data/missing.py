"""Missing cells, for a family that was written with no thought of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Rows, to_device
from emjax.core.data.table import Table
from emjax.core.model import as_floats
from emjax.core.module import for_device
from emjax.core.types import Array

_ROWS_TRIED = 256


def fill_forward(rows: Rows) -> Rows:
    """The rows with each missing cell replaced by the last observed one in its column."""
    if rows.missing is False:
        return rows
    observed = ~jnp.isnan(rows.values)
    last = lax.cummax(jnp.where(observed, jnp.arange(len(observed))[:, None], -1))
    values = jnp.take_along_axis(rows.values, jnp.where(last < 0, last[-1], last), axis=0)
    return rows.replace(values=jnp.where(jnp.isnan(values), 1, values), missing=False)


def mask_empty_rows(rows: Rows) -> tuple[Rows, Array]:
    """The rows with a harmless one for each that is wholly missing, and which those are."""
    if rows.missing is False:
        return rows, jnp.zeros(len(rows.values), bool)
    empty = jnp.isnan(rows.values).all(axis=1)
    return rows.replace(
        values=jnp.where(empty[:, None], fill_forward(rows).values, rows.values)
    ), empty


def refuse_partial_rows(family: Any, table: Table, covariates: Any = None) -> None:
    """Raise a ``DataError`` if rows lack some cells and ``family.log_prob`` is NaN on them."""
    values = table.numeric()
    if numerics.is_traced((family, values, covariates)):
        return
    missing = np.isnan(values)
    partial = missing & ~missing.all(axis=1, keepdims=True)
    if not partial.any():
        return
    # Each column's first gap, and then enough rows for `init`, in a shape that compiles once.
    spread = np.linspace(0, len(values) - 1, _ROWS_TRIED).astype(int)
    tried = np.concatenate([partial.argmax(axis=0), spread])
    rows = Rows(values, weights=np.ones(len(values)), covariates=covariates, missing=True)
    wrong = np.zeros((len(values), 1), bool)
    wrong[tried, 0] = _upset(for_device(family), to_device(jax.tree.map(lambda a: a[tried], rows)))
    table.refuse(
        wrong & partial,
        f"a number, since {type(family).__name__}.log_prob or its gradient is NaN on a row that "
        "lacks some cells. Drop such rows, or have log_prob replace NaN cells with a harmless "
        "value first and then leave them out of its sum",
    )


@jax.jit
def _upset(family: Any, rows: Rows) -> Array:
    """Which rows have a NaN log density or gradient that they would not have if complete."""
    complete = fill_forward(rows)
    params = as_floats(family.init(jax.random.key(0), complete))

    def is_nan(x: Array, covariates: Array | None) -> Array:
        both = jax.value_and_grad(family.log_prob)(params, x, **family.with_covariates(covariates))
        return jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(both)]).any()

    with_gaps, without = (jax.vmap(is_nan)(r.values, r.covariates) for r in (rows, complete))
    return with_gaps & ~without
