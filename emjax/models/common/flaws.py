"""Two flaws of a fit that are not a collapse: components that coincide, and too many parameters.

Components that coincide are a saddle point. EM cannot separate them, so it stops there as if it
had converged.

A row of discrete values falls in one cell of a contingency table, and all that data can reveal is
the cells' probabilities. A model with more free parameters than that has a ridge of equally good
fits. The count is only a necessary condition: a model that passes may still be unidentified, which
`emjax.diagnose` finds from the information matrix.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.data.groups import PackedGroups
from emjax.core.errors import Flaw
from emjax.core.family import Family
from emjax.core.types import Array, Fixed, Params
from emjax.families.bernoulli import Bernoulli
from emjax.families.categorical import Categorical
from emjax.families.multinomial import Multinomial
from emjax.families.product import Product
from emjax.models.common.components import ComponentModel
from emjax.models.starts.coordinates import even_places, rows_at
from emjax.models.starts.matching import bounded

TOO_MANY_CLASSES = Flaw(
    "there are more free parameters than the table of possible rows can identify, so other "
    "estimates fit equally well",
    "Use fewer components or more columns, hold some parameters with fixed=, or give a prior",
    fatal=False,
)

# Larger tables count as this size. It exceeds any number of parameters, and fits an int32.
_MAX_CELLS = 2**30

# Components are compared on at most this many rows, since the comparison takes k² numbers a row.
_ROWS_COMPARED = 256
# Components coincide if their log densities differ by less than this in mean square. For two
# Gaussians of one shape, that is a tenth of a standard deviation between the means.
_MEAN_SQUARE = 0.01
# Two states have the same transitions if their rows are closer than this in Euclidean distance.
_TRANSITION_DISTANCE = 0.01


# Components that coincide.


def coinciding(log_densities: Array, weights: Array, shares: Array) -> Array:
    """Find the pairs ``(k, k)`` of different components that give their rows the same densities.

    Args:
        log_densities: ``(k, n)``, of each row under each component.
        weights: ``(n,)``, the rows' weights.
        shares: ``(k,)``, the components' weights. An empty component coincides with no other.
    """
    logs = bounded(log_densities)
    log_joint = logs + numerics.safe_log(shares)[:, None]
    responsibilities, _ = numerics.softmax(log_joint, weights=weights)
    # Entry (i, j) compares components i and j on the rows of component i.
    squares = (responsibilities[:, None] * (logs[:, None] - logs) ** 2).sum(axis=2)
    near = squares < _MEAN_SQUARE * responsibilities.sum(axis=1, keepdims=True)
    return near & near.T & ~jnp.eye(len(logs), dtype=bool)


def coinciding_on_rows(family: Family, params: Params, rows: Rows, shares: Array) -> Array:
    """Apply `coinciding` to the components ``params`` of a family, on a subsample of ``rows``."""
    if rows.labels is not None:  # Labels tell components apart, however alike they are.
        return jnp.zeros((len(shares), len(shares)), bool)
    if len(rows.weights) > _ROWS_COMPARED:
        counted = (rows.weights > 0).astype(rows.weights.dtype)
        index = rows_at(even_places(_ROWS_COMPARED), counted, side="right")
        rows = jax.tree.map(lambda leaf: leaf[index], rows)
    return coinciding(family.kernel(params).log_densities(rows), rows.weights, shares)


def same_transitions(transition: Array) -> Array:
    """Find the pairs ``(k, k)`` of states that are equally likely to move to each third state.

    Two states with the same emissions are still distinct if their transitions differ, as in a
    model of durations.
    """
    diagonal = jnp.eye(len(transition), dtype=bool)
    within_pair = diagonal | diagonal[:, None]
    differences = jnp.where(within_pair, 0, transition - transition[:, None])
    return (differences**2).sum(axis=2) < _TRANSITION_DISTANCE**2


# Too many parameters for discrete data.


class _Factor(NamedTuple):
    """A discrete factor of a family, with the name of its probabilities and with its columns."""

    name: str
    family: Bernoulli | Categorical | Multinomial
    rows: Rows


def unidentified(
    model: ComponentModel, params: Params, rows: Rows | PackedGroups, fixed: Fixed
) -> dict[Flaw, Array]:
    """Whether a mixture of discrete components has more free parameters than it can identify."""
    # Groups and latent covariates both reveal more than the table of single rows does.
    if isinstance(rows, PackedGroups) or rows.latent_covariates is not None:
        return {}
    parts = _discrete_factors(model.family, rows)
    if parts is None:
        return {}
    sizes = [size for factor in parts for size in _outcomes(factor.family, factor.rows)]
    limits = [_identifiable_dimension(sizes, k) for k in range(1, model.n_components + 1)]
    limit = jnp.array(limits)[model._n_active - 1]

    # An entry on which a prior is not flat is determined by that prior, as if it were fixed.
    priors = model.from_family({name: family.prior for name, family, _ in parts})
    known = dict(fixed)
    for name, prior in (priors | {"weights": model.prior}).items():
        if prior is not None:
            determined = parameters.is_fixed(fixed, name, params[name])
            for argument in jax.tree.leaves(prior):
                determined = determined | (argument != 1)
            known[name] = jnp.where(determined, params[name], jnp.nan)

    excess = jnp.asarray(model.n_parameters(params, known) > limit)
    # Labelled rows reveal their components, so the count does not apply to labelled data.
    return {TOO_MANY_CLASSES: excess if rows.labels is None else excess & (rows.labels < 0).all()}


def _discrete_factors(family: Family, rows: Rows, prefix: str = "") -> list[_Factor] | None:
    """List the independent factors of ``family``; None unless all have finitely many outcomes."""
    if isinstance(family, Multinomial) and rows.missing is True:
        # A row with a missing count follows another distribution, which adds information.
        return None
    if isinstance(family, Bernoulli | Categorical | Multinomial):
        return [_Factor(f"{prefix}probs", family, rows)]
    if not isinstance(family, Product):
        return None
    parts = []
    for part in family.parts:
        found = _discrete_factors(part.family, part.view(rows), f"{prefix}{part.name}.")
        if found is None:
            return None
        parts += found
    return parts


def _outcomes(family: Bernoulli | Categorical | Multinomial, rows: Rows) -> list[Any]:
    """The number of outcomes of each variable that is independent within a component."""
    d = rows.values.shape[1]
    if isinstance(family, Bernoulli):
        return [2] * d
    if isinstance(family, Categorical):
        return list(family.sizes or [family.width] * d)
    # The distribution of rows with the largest total t determines those of smaller totals.
    # There are (t + d - 1 choose d - 1) ways to share t among d categories.
    trials = jnp.where(rows.weights > 0, jnp.nansum(rows.values, axis=1), 0).max()
    return [jnp.round(jnp.prod(1 + trials / np.arange(1, d)))]


def _identifiable_dimension(sizes: list[Any], k: int) -> Any:
    """An upper bound on the number of parameters that ``k`` latent classes can identify.

    ``sizes`` holds each variable's number of outcomes, as an int or as a traced scalar.
    """
    if not all(isinstance(size, int) for size in sizes):
        # A multinomial's size comes from the data, and is only known when the program runs.
        return jnp.prod(jnp.array(sizes, numerics.float_dtype())) - 1
    sizes = sorted(size for size in sizes if size > 1)
    if (sizes, k) == ([2, 2, 2, 2], 3):
        # Goodman (1974) found that these 14 parameters span only 13 of the 15 dimensions.
        return 13
    # Setting the largest variable against all others makes the table a matrix of rank at most k.
    height, width = max(sizes, default=1), math.prod(sizes[:-1])
    rank = min(k, height, width)
    return min(rank * (height + width - rank), _MAX_CELLS) - 1
