"""Choosing a Gaussian mixture by BIC among 36 candidates, beside a loop over scikit-learn's."""

import pathlib
import warnings

import numpy as np
from sklearn.mixture import GaussianMixture

import emjax as em
from bench.measure import Table, timed, verdict

DIABETES = pathlib.Path(__file__).parents[2] / "tests" / "data" / "diabetes.csv"
COVARIANCES = ("full", "diag", "spherical", "tied")
SIZES = range(1, 10)
RESTARTS = 32
# How many times faster than scikit-learn the first and a later call should be.
BARS = {"cold": 1, "warm": 8}


def ours(x):
    """The covariance type, the size and the BIC of the best candidate."""
    models = [em.Mixture(em.Gaussian(covariance), k) for covariance in COVARIANCES for k in SIZES]
    best = em.select(models, x, restarts=RESTARTS).best
    return best.model.family.covariance, best.model.n_components, float(best.bic)


def theirs(x):
    def candidate(covariance, k):
        options = {"n_init": RESTARTS, "tol": 1e-6, "max_iter": 10_000, "random_state": 0}
        model = GaussianMixture(k, covariance_type=covariance, **options)
        return covariance, k, float(model.fit(x).bic(x))

    candidates = [candidate(covariance, k) for covariance in COVARIANCES for k in SIZES]
    return min(candidates, key=lambda found: found[2])


def row(name, seconds, choice, peer_seconds):
    covariance, k, bic = choice
    speed = f"{peer_seconds / seconds:.1f}×"
    return [name, f"{seconds:.1f}", speed, f"{covariance}, k = {k}", f"{bic:.1f}"]


def run():
    warnings.simplefilter("ignore")
    x = np.loadtxt(DIABETES, delimiter=",", skiprows=1)
    runs = {"cold": timed(lambda: ours(x))}
    peer_seconds, peer_choice = timed(lambda: theirs(x))
    runs["warm"] = min(timed(lambda: ours(x)) for _ in range(3))
    rows = [row(f"emjax, {name}", *found, peer_seconds) for name, found in runs.items()]
    rows.append(row("scikit-learn", peer_seconds, peer_choice, peer_seconds))
    for name, bar in BARS.items():
        holds = verdict(peer_seconds / runs[name][0] >= bar)
        print(f"F2, {name}, at least {bar}× as fast as scikit-learn: {holds}")
    yield Table("selection", ["36 candidates", "seconds", "speed", "choice", "BIC"], rows)
