"""The rule that tells a spurious component from a real cluster, for every family with a spread.

Any large sample holds a few rows that happen to lie very close to a point, a line or a plane. A
component that fits just those rows can give a higher likelihood than the real clusters do; see
McLachlan and Peel (2000), *Finite Mixture Models*, section 3.10.

A component is spurious if it has few rows, is far thinner than the others, and lies inside
another. All three must hold: a small cluster that stands apart is real, and so is a tight cluster
with many rows. Each family measures thinness and distance in its own way.
"""

import jax.numpy as jnp

from emjax.core.types import Array

# The limits grow with p, the number of free parameters in a component's centre.

# "Few rows" means fewer than 2 p + _SPARE_ROWS. A thin component can pass through about p rows
# exactly, and each further row that lies close to it by chance is less likely than the last.
_SPARE_ROWS = 8
# A component with this share of all the rows does not have few, however small the sample is.
_LARGE_SHARE = 1 / 3
# "Far thinner" means a ratio of variances above 2 p + _VARIANCE_RATIO, which is about seven times
# in standard deviation. The 2 p is there because a family may sum the ratio over p directions.
_VARIANCE_RATIO = 50
# "Inside" means at a squared distance that the other component's own rows could have. Theirs is
# χ² with mean p and standard deviation √(2 p). The limit is _DEVIATIONS of those above the mean,
# plus _TAIL_MARGIN for the long tail of χ² at small p.
_DEVIATIONS = 5
_TAIL_MARGIN = 10


def is_spurious(
    counts: Array, thinness: Array, distances: Array, n_free: int, rows_needed: int
) -> Array:
    """Return which components are spurious, ``(k,)``.

    Args:
        counts: ``(k,)``, how many rows each component holds.
        thinness: entry ``[i, j]`` is how many times smaller the variance of component i is than
            that of component j. It may be ``(k, 1)``, to compare i with all the others at once.
        distances: ``(k, k)``. Entry ``[i, j]`` is the squared distance between the centres of i
            and j, in units of the variance of j.
        n_free: p, the number of free parameters in a component's centre.
        rows_needed: the fewest rows that give a component a variance above zero. A component
            with no more rows than this counts as thin, since no row is left to confirm its shape.
    """
    few_rows = (counts < 2 * n_free + _SPARE_ROWS) & (counts < _LARGE_SHARE * counts.sum())
    no_spare_row = counts < rows_needed + 0.5  # Counts are fractional, so round them.
    thin = (thinness > 2 * n_free + _VARIANCE_RATIO) | no_spare_row[:, None]
    near = distances < n_free + _DEVIATIONS * (2 * n_free) ** 0.5 + _TAIL_MARGIN
    # Only a larger component can contain another. This also excludes the pairs with i = j.
    inside = near & (counts[:, None] < counts)
    # A component without any rows is empty, which is another flaw.
    return (counts > 0) & few_rows & jnp.any(thin & inside, axis=1)
