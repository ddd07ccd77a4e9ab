"""The checks that any family gets by default, because they need nothing but its log density.

One refuses rows with missing cells that the family cannot take. The other detects a component
that has collapsed onto one value. `Family.has_own_checks` turns both off.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import Real
from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows, to_device
from emjax.core.data.missing import fill_forward
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.model import as_floats
from emjax.core.module import for_device
from emjax.core.types import Array, HostArray, Params, Scalar

if TYPE_CHECKING:
    from emjax.core.family import Family

SINGULAR = Flaw(
    "a component is no wider than rounding, as when it sits on one row or on tied rows",
    "Use fewer components, or give the family a log_prior that keeps its spread above zero",
)

# How many evenly spaced rows are tested: enough for `init` to find sensible parameters. The number
# does not depend on the data, so that the test compiles once.
_SAMPLED_ROWS = 256
# A shift of this many units in the last place survives the rounding of a few operations.
_SHIFT_IN_ULP = 4


def refuse_partial_rows(
    family: "Family", table: Table, covariates: HostArray | None = None
) -> None:
    """Raise a ``DataError`` if rows lack some of their cells and the family gives NaN on them."""
    values = table.numeric()
    if numerics.is_traced((family, values, covariates)):
        return
    is_missing = np.isnan(values)
    is_partial = is_missing & ~is_missing.all(axis=1, keepdims=True)
    if not is_partial.any():
        return

    first_of_each_column = is_partial.argmax(axis=0)
    evenly_spaced = np.linspace(0, len(values) - 1, _SAMPLED_ROWS).astype(int)
    tested = np.concatenate([first_of_each_column, evenly_spaced])
    rows = Rows(values, weights=np.ones(len(values)), covariates=covariates, missing=True)
    sample = to_device(jax.tree.map(lambda leaf: leaf[tested], rows))
    gives_nan = np.zeros((len(values), 1), bool)
    try:
        gives_nan[tested, 0] = _gives_nan(for_device(family), sample)
    except Exception:
        # The test calls the family's code in a way that a fit may not: a valid family may have no
        # `init`, or may work only after `tailor`. A real fault is raised again by the fit itself.
        return
    table.refuse(
        gives_nan & is_partial,
        f"a number, since {type(family).__name__}.log_prob or its gradient is NaN on a row that "
        "lacks some cells. Drop such rows, or have log_prob (and kernel, if you wrote one) replace "
        "NaN cells with a harmless value first and then leave them out of the sum",
    )


@jax.jit
def _gives_nan(family: "Family", rows: Rows) -> Array:
    """Mark the rows whose missing cells would bring NaN into a fit, ``(n,)``."""
    filled = fill_forward(rows)
    one_component = as_floats(family.init(jax.random.key(0), filled))
    params = {
        name: value if name in family.shared else value[None]
        for name, value in one_component.items()
    }

    def is_nan(row: Rows) -> Array:
        row = jax.tree.map(lambda leaf: leaf[None], row)

        def log_density(params: Params) -> Scalar:
            return family.kernel(params).log_densities(row).sum()

        found = jnp.isnan(log_density(params))
        if not family._needs_gradients:
            return found
        # With the default hooks both gradients are that of `log_prob`. If only one is NaN, the
        # family has dealt with missing cells in a hook of its own.
        stats = family.collect(params, row, jnp.ones((1, 1)))
        return found | (
            _has_nan_gradient(log_density, params)
            & _has_nan_gradient(lambda new: family.expected_log_prob(new, stats, row), params)
        )

    return jax.vmap(is_nan)(rows) & ~jax.vmap(is_nan)(filled)


def _has_nan_gradient(function: Callable[[Params], Scalar], params: Params) -> Array:
    leaves = jax.tree.leaves(jax.grad(function)(params))
    return jnp.stack([jnp.isnan(leaf).any() for leaf in leaves]).any()


def find_singular_component(family: "Family", params: Params, rows: Rows) -> dict[Flaw, Array]:
    """Detect a singular component: one that has collapsed onto a single value.

    Shifting the location of such a component by a few ulp, in either direction, lowers the log
    density of its likeliest row by more than 1. Every unconstrained parameter counts as a location.
    """
    # Use the largest magnitude among the components, since a location of zero has no ulp to go by.
    magnitudes = {
        name: jnp.abs(value).max(axis=() if name in family.shared else 0)
        for name, value in params.items()
        if isinstance(parameters.constraint_of(family.constraints, name), Real)
    }
    if not magnitudes:
        return {}

    def shifted_log_densities(sign: Array) -> Array:
        step = sign * _SHIFT_IN_ULP * numerics.epsilon()
        shifted = {name: params[name] + step * magnitudes[name] for name in magnitudes}
        return family.kernel(params | shifted).log_densities(rows)

    here, below, above = jax.lax.map(shifted_log_densities, jnp.array([0.0, -1.0, 1.0]))
    likeliest_row = jnp.where(rows.weights > 0, here, -jnp.inf).argmax(axis=1, keepdims=True)
    loss = jnp.take_along_axis(here - jnp.maximum(below, above), likeliest_row, axis=1)
    return {SINGULAR: (loss > 1).any()}
