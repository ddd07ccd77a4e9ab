"""The checks that any family gets by default.

Two need nothing but its log density. One refuses rows with missing cells that the family cannot
take, and the other detects a component that has collapsed onto one value. `Family.has_own_checks`
turns both off. The rest warn of methods and names that a user wrote and that would have no effect.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import Positive, Real
from emjax.core import closed_form, numerics, parameters
from emjax.core.data.containers import Rows, to_device
from emjax.core.data.missing import fill_forward
from emjax.core.data.table import Table
from emjax.core.errors import Flaw, warn
from emjax.core.family_parameters import as_names, is_within
from emjax.core.model import Model, as_floats
from emjax.core.module import for_device, is_built_in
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


def warn_of_unused_methods(family: "Family") -> None:
    """Warn if a user's family has a closed-form M-step that no fit would ever call."""
    cls = type(family)
    # A user's own `maximize` may call any method. A model that serves as a family has an `m_step`.
    if not is_built_in(cls.maximize) or isinstance(family, Model):
        return
    has_weighted_fit = not is_built_in(cls.weighted_fit)
    can_use_weighted_fit = family._can_use_weighted_fit
    if has_weighted_fit and not can_use_weighted_fit:
        unused = "weighted_fit is never called, because this family has its own kind of M-step"
    elif hasattr(family, "m_step") and not has_weighted_fit:
        unused = "m_step is never called, because only a Model has that hook"
    else:
        return
    hook = "maximize(params, stats, rows, fixed), for all the components at once"
    if can_use_weighted_fit:
        hook = f"weighted_fit(params, data), for one component, or as {hook}"
    warn(f"{cls.__name__}.{unused}. Write the closed form as {hook}.", UserWarning)


def check_names(family: "Family", params: Params) -> None:
    """Warn if the family's ``shared`` names something that is not among its ``params``."""
    names = list(parameters.named(params))
    for group in as_names(family.shared):
        if not any(is_within(name, [group]) for name in names):
            warn(
                f"{type(family).__name__}.shared names {group!r}, which init does not return; the "
                f"parameters are {', '.join(names)}.",
                UserWarning,
            )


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
        gives_nan[tested, 0], fit_gives_nan = _gives_nan(for_device(family), sample)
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
    table.refuse(
        bool(fit_gives_nan) & is_partial,
        f"a number, since {type(family).__name__}.weighted_fit gives NaN if a row lacks some "
        "cells. Drop such rows, or have weighted_fit leave NaN cells out of its sums",
    )


@jax.jit
def _gives_nan(family: "Family", rows: Rows) -> tuple[Array, Array]:
    """Find out whether missing cells would bring NaN into a fit.

    Returns:
        The rows ``(n,)`` at which the log density is to blame, and whether the closed form is.
    """
    filled = fill_forward(rows)
    one_component = as_floats(family.init(jax.random.key(0), filled))
    params = family._map_arrays(one_component, separate=lambda array: array[None])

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

    def fit_is_finite(values: Array) -> Array:
        # The filled rows are always included, so that every column has observed cells.
        both = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), rows)
        both = both.replace(values=jnp.concatenate([values, filled.values]))
        fitted = closed_form.fit_components(family, params, both.weights[None], both)
        return numerics.all_finite(fitted)

    found = jax.vmap(is_nan)(rows) & ~jax.vmap(is_nan)(filled)
    if not family._weighted_fit_is_exact:  # Gradient ascent ignores a closed form that gives NaN.
        return found, jnp.array(False)
    return found, fit_is_finite(filled.values) & ~fit_is_finite(rows.values)


def _has_nan_gradient(function: Callable[[Params], Scalar], params: Params) -> Array:
    leaves = jax.tree.leaves(jax.grad(function)(params))
    return jnp.stack([jnp.isnan(leaf).any() for leaf in leaves]).any()


def find_singular_component(family: "Family", params: Params, rows: Rows) -> dict[Flaw, Array]:
    """Detect a singular component: one that has collapsed onto a single value.

    Shifting the location of such a component by a few ulp, in either direction, lowers the log
    density of its likeliest row by more than 1. Every unconstrained parameter counts as a location.
    A closed form can reach a spread of exactly zero, where the density is infinite or NaN.
    """
    arrays = parameters.named(params)
    constraints = {name: parameters.constraint_of(family.constraints, name) for name in arrays}
    # Use the largest magnitude among the components, since a location of zero has no ulp to go by.
    magnitudes = {
        name: jnp.abs(value).max(axis=() if is_within(name, family.shared) else 0)
        for name, value in arrays.items()
        if isinstance(constraints[name], Real) and value.size
    }
    if not magnitudes:
        return {}

    def shifted_log_densities(sign: Array) -> Array:
        step = sign * _SHIFT_IN_ULP * numerics.epsilon()
        shifted = {name: arrays[name] + step * magnitudes[name] for name in magnitudes}
        return family.kernel(parameters.unnamed(arrays | shifted, params)).log_densities(rows)

    here, below, above = jax.lax.map(shifted_log_densities, jnp.array([0.0, -1.0, 1.0]))
    likeliest_row = jnp.where(rows.weights > 0, here, -jnp.inf).argmax(axis=1, keepdims=True)
    loss = jnp.take_along_axis(here - jnp.maximum(below, above), likeliest_row, axis=1)
    zeros = [(arrays[n] == 0).any() for n in arrays if isinstance(constraints[n], Positive)]
    is_undefined = (~(here < jnp.inf) & (rows.weights > 0)).any()
    return {SINGULAR: (loss > 1).any() | (jnp.array(zeros, bool).any() & is_undefined)}
