"""The bootstrap test for the number of components, beside a loop over scikit-learn's fits."""

import warnings

import numpy as np
from sklearn.mixture import GaussianMixture

import emjax as em
from bench.measure import Table, timed, verdict

RESTARTS = 10
# The peer is timed on this many replicates, and its time is scaled up.
PEER_REPLICATES = 8
# emjax stops when this many nats are still to come. scikit-learn stops when one iteration gains
# that little, which is sooner.
TOLERANCE = 1e-4
BAR = 30


def two_clusters(n=2000, d=5):
    generator = np.random.default_rng(0)
    return generator.normal(size=(n, d)) + 2 * (generator.random((n, 1)) < 0.4)


def cases():
    """The name, the data, the null's number of components and the number of replicates."""
    faithful = em.datasets.load("faithful")
    yield "Old Faithful, 272 × 2", faithful, 1, 999
    yield "Old Faithful, 272 × 2", faithful, 2, 999
    yield "two clusters, 2,000 × 5", two_clusters(), 2, 99


def ours(x, k, n):
    null, alternative = (em.Mixture(em.Gaussian(), size) for size in (k, k + 1))
    options = {"restarts": RESTARTS, "tol": TOLERANCE, "progress": False}
    return em.likelihood_ratio_test(null, alternative, x, n=n, **options).statistic


def peer_fits(x, k):
    """The fitted null and the statistic."""
    options = {"n_init": RESTARTS, "tol": TOLERANCE / len(x), "max_iter": 10_000}
    null, alternative = (
        GaussianMixture(size, random_state=np.random.RandomState(0), **options).fit(x)
        for size in (k, k + 1)
    )
    return null, 2 * len(x) * (alternative.score(x) - null.score(x))


def theirs(x, k, n):
    """The seconds that ``n`` replicates would take, and the statistic."""
    null, statistic = peer_fits(x, k)
    seconds, _ = timed(
        lambda: [peer_fits(null.sample(len(x))[0], k)[1] for _ in range(PEER_REPLICATES)]
    )
    return seconds * (n + 1) / PEER_REPLICATES, statistic


def row(name, x, k, n):
    cold, statistic = timed(lambda: ours(x, k, n))
    peer, peer_statistic = theirs(x, k, n)
    warm = min(timed(lambda: ours(x, k, n))[0] for _ in range(2))
    return [
        *(name, f"{k} against {k + 1}", str(n)),
        *(f"{cold:.0f}", f"{warm:.1f}", f"{peer:.0f}", f"{peer / warm:.0f}×"),
        *(f"{statistic:.1f}, {peer_statistic:.1f}", f"{BAR}×", verdict(peer / warm >= BAR)),
    ]


def run():
    warnings.simplefilter("ignore")
    columns = ["data", "components", "replicates", "cold, s", "warm, s", "scikit-learn, s"]
    columns += ["speed, warm", "statistic: ours, theirs", "bar", "holds"]
    yield Table("likelihood_ratio", columns, [row(*case) for case in cases()])
