"""Finds models of discrete data that have more free parameters than any sample could determine.

A row of discrete values falls in one cell of a contingency table, and all that data can reveal is
the cells' probabilities. A model with more free parameters than that has a ridge of equally good
fits. The count is only a necessary condition: a model that passes may still be unidentified, which
`emjax.diagnose` finds from the information matrix.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw
from emjax.core.family import Family
from emjax.core.types import Array, Fixed, Params
from emjax.families.bernoulli import Bernoulli
from emjax.families.categorical import Categorical
from emjax.families.multinomial import Multinomial
from emjax.families.product import Product
from emjax.models.common.components import ComponentModel

TOO_MANY_CLASSES = Flaw(
    "there are more free parameters than the table of possible rows can identify, so other "
    "estimates fit equally well",
    "Use fewer components or more columns, hold some parameters with fixed=, or give a prior",
    fatal=False,
)

# Larger tables count as this size. It exceeds any number of parameters, and fits an int32.
_MOST_CELLS = 2**30


def mixture_flaws(
    model: ComponentModel, params: Params, rows: Rows, fixed: Fixed
) -> dict[Flaw, Array]:
    """Whether a mixture of discrete components has more free parameters than it can identify."""
    parts = _discrete_parts(model.family, rows)
    if parts is None:
        return {}
    sizes = [size for _, family, own in parts for size in _outcomes(family, own)]
    limit = _dimension(sizes, model.n_components)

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
    # Labelled rows show their components directly.
    return {TOO_MANY_CLASSES: excess if rows.labels is None else excess & (rows.labels < 0).all()}


def _discrete_parts(
    family: Family, rows: Rows, prefix: str = ""
) -> list[tuple[str, Any, Rows]] | None:
    """Each factor of ``family`` with the name of its probabilities and with its columns.

    None if some factor is not known to have a finite number of outcomes.
    """
    if isinstance(family, Multinomial) and rows.missing is True:
        # Rows that lack a category follow other distributions, which say more about the components.
        return None
    if isinstance(family, Bernoulli | Categorical | Multinomial):
        return [(f"{prefix}probs", family, rows)]
    if not isinstance(family, Product):
        return None
    parts = []
    for part in family.parts:
        found = _discrete_parts(part.family, part.view(rows), f"{prefix}{part.name}.")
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
    # The distribution at the largest total t implies those at smaller totals.
    # There are (t + d - 1 choose d - 1) ways to share t among d categories.
    trials = jnp.where(rows.weights > 0, jnp.nansum(rows.values, axis=1), 0).max()
    return [jnp.round(jnp.prod(1 + trials / np.arange(1, d)))]


def _dimension(sizes: list[Any], k: int) -> Any:
    """At most how many parameters ``k`` latent classes can identify in a table of ``sizes``."""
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
    return min(rank * (height + width - rank), _MOST_CELLS) - 1
