"""The M-step of a family that writes `Family.weighted_fit`, a closed form for one component.

The closed form is the whole M-step if each component can be fitted alone, to the likelihood alone.
Shared parameters, fixed values and a prior each move the maximum elsewhere. Gradient ascent then
finds it, starting from the closed form wherever that is better than the current parameters.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.family_parameters import is_within
from emjax.core.model import as_floats
from emjax.core.optimize.ascent import ascend
from emjax.core.types import Array, Fixed, Params, Scalar

if TYPE_CHECKING:
    from emjax.core.family import Family

# The most steps of the ascent that follows the closed form. It ends sooner at the maximum, which it
# should reach: `partial_m_step` cannot know that values are fixed, and so claims an exact M-step.
_STEPS = 200


def maximize(
    family: "Family", params: Params, responsibilities: Array, rows: Rows, fixed: Fixed
) -> Params:
    """Take the M-step of all the components. The arguments are as in `Family.maximize`."""
    fitted = fit_components(family, params, responsibilities, rows)
    if family._weighted_fit_is_exact and not fixed:
        return fitted

    def objective(new: Params) -> Scalar:
        return family.expected_log_prob(new, responsibilities, rows) + family.total_log_prior(new)

    fitted = parameters.impose(jax.lax.stop_gradient(fitted), fixed, family.constraints)
    start = numerics.select(objective(fitted) > objective(params), fitted, params)
    return ascend(objective, start, family.constraints, fixed, steps=_STEPS)


def fit_components(family: "Family", params: Params, responsibilities: Array, rows: Rows) -> Params:
    """Apply `Family.weighted_fit` to each component. Empty ones and shared parameters stay."""
    rows, weights = _without_unused_rows(rows, responsibilities)
    counts = weights.sum(axis=1)
    # Below this share of the rows, products of the weights may underflow.
    is_empty = counts <= numerics.epsilon() ** 2 * counts.sum()

    def of_component(old: Params, weights: Array, is_empty: Array) -> Params:
        # An empty component's fit is dropped, but 0 / 0 in it would still make derivatives NaN.
        new = family.weighted_fit(old, rows.replace(weights=jnp.where(is_empty, 1, weights)))
        return numerics.select(is_empty, old, _read_result(family, new, old))

    fitted = parameters.named(family.each(of_component, params, weights, is_empty))
    shared = {n: old for n, old in parameters.named(params).items() if is_within(n, family.shared)}
    return parameters.unnamed(fitted | shared, params)


def _without_unused_rows(rows: Rows, responsibilities: Array) -> tuple[Rows, Array]:
    """Replace the rows that count for nothing by a copy of one that counts, with no weight.

    These are the rows with no observed cell, and those of weight zero. A closed form multiplies
    them by their weight, which would not remove a NaN or an infinity.
    """
    if rows.missing is not False:
        responsibilities = jnp.where(jnp.isnan(rows.values).all(axis=1), 0, responsibilities)
    totals = responsibilities.sum(axis=0)
    values, covariates = jax.tree.map(
        lambda leaf: jnp.where(totals[:, None] > 0, leaf, leaf[totals.argmax()]),
        (rows.values, rows.covariates),
    )
    return rows.replace(values=values, covariates=covariates), responsibilities


def _read_result(family: "Family", new: Params, old: Params) -> Params:
    """Check what `Family.weighted_fit` returned, and give it the structure of ``old``."""
    values = parameters.named(as_floats(new))
    found = {name: value.shape for name, value in values.items()}
    expected = {name: value.shape for name, value in parameters.named(old).items()}
    if found != expected:
        raise TypeError(
            f"{type(family).__name__}.weighted_fit returned parameters of shapes {found}; "
            f"expected those of init, {expected}."
        )
    return parameters.unnamed(values, old)
