"""Seeded clustering problems whose right answer is obvious to the eye.

Each kind is a function from a random generator to the rows and each row's cluster. Kinds share
their shapes where they can, since every shape costs a compilation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

N = 600


class Kind(NamedTuple):
    """A kind of problem, and the covariance type that it is fitted with."""

    draw: Callable
    covariance: str = "full"


def blobs(random, centres, *, shares=None, scales=1.0, n=N):
    """Spherical clusters of the given ``shares`` of the rows, in a random order of rows."""
    k, d = np.shape(centres)
    shares = np.full(k, 1 / k) if shares is None else np.divide(shares, np.sum(shares))
    cluster = random.permutation(np.searchsorted(np.cumsum(shares), (np.arange(n) + 0.5) / n))
    noise = np.broadcast_to(scales, k)[cluster, None] * random.normal(size=(n, d))
    return np.asarray(centres)[cluster] + noise, cluster


def apart(random, k, d, gap=8.0):
    """``k`` random centres in ``d`` columns, the nearest two ``gap`` apart."""

    def nearest(points):
        return np.sort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1].min()

    centres = max(random.uniform(size=(20, k, d)), key=nearest)
    return centres * gap / nearest(centres)


def on_a_line(random, k, d):
    """Centres 7 to 10 apart along the first of ``d`` columns."""
    return widened(np.cumsum(random.uniform(7, 10, (k, 1)), axis=0), d)


def widened(centres, d):
    return np.pad(centres, [(0, 0), (0, d - centres.shape[1])])


def rotation(random, d):
    return np.linalg.qr(random.normal(size=(d, d)))[0]


def mixed(random, problem, stretch):
    """The problem in columns that are random combinations, stretched up to ``stretch`` times."""
    x, cluster = problem
    d = x.shape[1]
    return x @ rotation(random, d) * np.geomspace(1, stretch, d) @ rotation(random, d), cluster


def other_units(random):
    x, cluster = blobs(random, widened(apart(random, 4, 3), 10))
    return x * 10 ** random.uniform(-3, 3, 10), cluster


def common_factor(random):
    x, cluster = blobs(random, apart(random, 4, 5))
    return x + 30 * random.normal(size=(N, 1)) * random.uniform(0.7, 1.3, 5), cluster


def parallel_cigars(random):
    x, cluster = blobs(random, on_a_line(random, 4, 2))
    return x * [1, 60] @ rotation(random, 2), cluster


def own_shapes(random):
    x, cluster = blobs(random, np.zeros((4, 5)))
    shapes = np.stack([np.geomspace(0.1, 2, 5)[:, None] * rotation(random, 5) for _ in range(4)])
    return apart(random, 4, 5, 10)[cluster] + np.einsum("ni,nij->nj", x, shapes[cluster]), cluster


def crossing(random):
    x, cluster = blobs(random, np.zeros((4, 2)))
    turned = (x * [100, 1] @ [1, 1j]) * np.exp(1j * (random.uniform(0, 3) + cluster * np.pi / 4))
    return np.c_[turned.real, turned.imag], cluster


def distant(random, centres, **options):
    """The last cluster moves thousands of standard deviations away, along the first column."""
    centres[-1, 0] += random.uniform(2000, 9000)
    return blobs(random, centres, **options)


def outlier(random):
    """A far row of the first cluster, which is too few rows for a component of its own."""
    x, cluster = blobs(random, apart(random, 4, 2, 30))
    x[np.argmax(cluster == 0), 0] += random.uniform(1000, 3000)
    return x, cluster


def nested_scales(random):
    centres = np.array([0, 10, 300, 9000])[:, None] * [1, 0] + random.normal(size=(4, 2))
    return blobs(random, centres)


def concentric(random, d):
    return blobs(random, np.zeros((4, d)), scales=random.uniform(5, 8) ** np.arange(4))


def in_clutter(random):
    centres = np.r_[apart(random, 3, 2, 10), [[5, 5]]]
    return blobs(random, centres, scales=[1, 1, 1, 60], shares=[1, 1, 1, 2])


def unequal_spread(random):
    centres = np.r_[apart(random, 2, 5, 1), 30 * rotation(random, 5)[:1], 900 * np.eye(1, 5)]
    return blobs(random, centres, scales=[0.1, 0.1, 3, 90])


def rounded(random):
    x, cluster = blobs(random, widened(apart(random, 4, 2), 5))
    return np.round(x * 1.5), cluster


def grid(random):
    centres = 9.0 * np.argwhere(np.ones((4, 4))) + random.uniform(-0.5, 0.5, (16, 2))
    return blobs(random, centres, shares=random.permutation(np.geomspace(1, 5, 16)), n=1200)


KINDS = {
    "round clusters": Kind(lambda r: blobs(r, apart(r, 4, 5))),
    "clusters in 1 column of 10": Kind(lambda r: blobs(r, on_a_line(r, 4, 10))),
    "clusters in 2 columns of 10": Kind(lambda r: blobs(r, widened(apart(r, 4, 2), 10))),
    "clusters in 2 columns of 50, diagonal": Kind(
        lambda r: blobs(r, widened(apart(r, 4, 2), 50)), "diag"
    ),
    "columns in very different units": Kind(other_units),
    "clusters along 1 slanted direction of 10": Kind(
        lambda r: mixed(r, blobs(r, on_a_line(r, 4, 10)), 30)
    ),
    "clusters in a slanted plane of 10, tied": Kind(
        lambda r: mixed(r, blobs(r, widened(apart(r, 4, 2), 10)), 30), "tied"
    ),
    "a common factor in all columns": Kind(common_factor),
    "long parallel clusters": Kind(parallel_cigars),
    "each cluster its own shape": Kind(own_shapes),
    "long clusters that cross": Kind(crossing),
    "one distant cluster": Kind(lambda r: distant(r, apart(r, 4, 2))),
    "one distant cluster, and noise columns": Kind(
        lambda r: distant(r, widened(apart(r, 4, 2), 10))
    ),
    "one distant cluster with most rows": Kind(
        lambda r: distant(r, apart(r, 4, 5), shares=[1, 1, 1, 7])
    ),
    "gaps of 10, 300 and 9,000": Kind(nested_scales),
    "one far outlier": Kind(outlier),
    "concentric clusters": Kind(lambda r: concentric(r, 5)),
    "tight clusters in clutter": Kind(in_clutter),
    "spreads from 0.1 to 90": Kind(unequal_spread),
    "sizes from 3% to 80%": Kind(lambda r: blobs(r, apart(r, 4, 5), shares=[3, 5, 12, 80])),
    "rounded to whole numbers": Kind(rounded),
    "16 unequal clusters": Kind(grid),
}
