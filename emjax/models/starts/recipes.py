"""The ways in which restarts cluster the rows for their start.

Each way has a blind spot. Standardised columns hide clusters that lie in a few columns or across
correlated ones, whitening hides clusters that the correlations reveal, and k-means cannot see one
cluster inside another. So the restarts of a default fit take turns through a list of recipes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.types import Array, Key


class Recipe(NamedTuple):
    """The coordinates in which a start clusters the rows, and how it does so.

    Every field is a number, with 1 for yes, so that one compiled program serves all recipes.

    Attributes:
        trim: whether to ignore the few rows that lie far beyond all others.
        focus: how much to stretch the columns that look clustered. At 0 the columns are
            standardised, at 1 each is in units of the width of its own clusters, and beyond 1 the
            others fade.
        subset: whether to use a random subset of the columns.
        whiten: whether to remove the correlations between the columns.
        pursuit: the length given to the least Gaussian projections, where a column's is 1.
        radial: whether to use only each row's log distance from the centre of the data.
        own_variances: whether each cluster has a variance of its own, which k-means lacks.
        spread: a row seeds a centre with a chance proportional to this power of its squared
            distance from the other centres: 0 for any row, 1 for k-means++.
        greedy: whether each centre is the best of several candidates.
        lloyd_steps: the most k-means iterations that follow the seeding.
    """

    trim: float | Array = 0
    focus: float | Array = 0
    subset: float | Array = 0
    whiten: float | Array = 0
    pursuit: float | Array = 0
    radial: float | Array = 0
    own_variances: float | Array = 0
    spread: float | Array = 1
    greedy: float | Array = 1
    lloyd_steps: float | Array = 10

    @property
    def may_mix_columns(self) -> bool:
        """False if the recipe is known not to, which spares compiling those steps."""
        steps = self.whiten, self.pursuit, self.radial
        return numerics.is_traced(steps) or any(steps)


#: The recipes that ``init=`` can name.
NAMED = {
    "kmeans": Recipe(lloyd_steps=100),
    "kmeans++": Recipe(lloyd_steps=0),
    "random": Recipe(spread=0, greedy=0, lloyd_steps=0),
}

# The most widely useful come first, for fits with few restarts. The length is odd because an HMM
# treats odd and even restarts differently, and each recipe should meet both. Recipes that are not
# greedy seldom find the best optimum of easy data, but they are the ones that find rare optima.
_DEFAULT = (
    Recipe(focus=3),
    Recipe(trim=1),
    Recipe(whiten=1, pursuit=4),
    Recipe(focus=1, own_variances=1),
    Recipe(trim=1, focus=4),
    Recipe(whiten=1),
    Recipe(trim=1, spread=0, greedy=0, lloyd_steps=0),
    Recipe(trim=1, whiten=1, pursuit=8),
    Recipe(focus=1, radial=1),
    Recipe(focus=1, spread=2, greedy=0, lloyd_steps=1),
    Recipe(trim=1, focus=3, own_variances=1, spread=0.5),
    Recipe(trim=1, focus=1, spread=0.5, lloyd_steps=0),
    Recipe(whiten=1, pursuit=2, own_variances=1),
    Recipe(focus=2, subset=1),
    Recipe(greedy=0, lloyd_steps=0),
    Recipe(whiten=1, spread=0, greedy=0, lloyd_steps=2),
    Recipe(greedy=0, lloyd_steps=0),
)


def choose_recipe(key: Key, strategy: str | None, restart: Array | None) -> Recipe:
    """The recipe that ``strategy`` names, or else that of this restart, or else a random one."""
    if strategy is not None:
        return NAMED[strategy]
    if restart is None:
        restart = jax.random.randint(jax.random.fold_in(key, 3), (), 0, len(_DEFAULT))
    table = jnp.asarray(np.array(_DEFAULT, numerics.float_dtype()))
    return Recipe(*table[restart % len(_DEFAULT)])
