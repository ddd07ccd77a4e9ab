"""How often the default call finds the right answer, beside scikit-learn with 1 and 32 starts."""

import pathlib
import warnings

import numpy as np
from sklearn import datasets, mixture

import emjax as em
from bench.clusterings import KINDS
from bench.measure import Table

SEEDS = 10
# A fit solves a generated problem if it ends within this many nats of EM started at the truth.
MARGIN = 1.0
CONTENDERS = ["`em.fit`", "scikit-learn, 1 start", "scikit-learn, 32 starts"]


def scikit_learn(x, k, covariance, **options):
    """The total log-likelihood of its fit, run to a tolerance that leaves little to gain."""
    estimator = mixture.GaussianMixture(k, covariance_type=covariance, tol=1e-6, max_iter=1000)
    try:
        return estimator.set_params(**options).fit(x).score(x) * len(x)
    except ValueError:  # A component collapsed.
        return -np.inf


def contenders(x, k, covariance, seed):
    """The log-likelihood that each contender reaches."""
    result = em.fit(em.Mixture(em.Gaussian(covariance), k), x, key=seed)
    ours = float(result.log_likelihood) if result.converged else -np.inf
    peers = [scikit_learn(x, k, covariance, n_init=n, random_state=seed) for n in (1, 32)]
    return np.array([ours, *peers])


def from_the_truth(x, cluster, covariance):
    """Where scikit-learn's EM ends from the true clusters."""
    k = cluster.max() + 1
    weights = np.bincount(cluster) / len(x)
    cov = np.stack([np.cov(x[cluster == j].T, bias=True) for j in range(k)])
    precisions = {
        "full": np.linalg.inv(cov),
        "tied": np.linalg.inv(np.einsum("k,kij->ij", weights, cov)),
        "diag": 1 / np.einsum("kii->ki", cov),
    }[covariance]
    means = [x[cluster == j].mean(axis=0) for j in range(k)]
    start = {"weights_init": weights, "means_init": means, "precisions_init": precisions}
    return scikit_learn(x, k, covariance, reg_covar=0, **start)


def generated():
    rows, total = [], np.zeros(3, int)
    for number, (name, kind) in enumerate(KINDS.items()):
        solved = np.zeros(3, int)
        for seed in range(100, 100 + SEEDS):
            x, cluster = kind.draw(np.random.default_rng([number, seed]))
            truth = from_the_truth(x, cluster, kind.covariance)
            assert np.isfinite(truth), name
            solved += contenders(x, int(cluster.max()) + 1, kind.covariance, seed) > truth - MARGIN
        rows.append([name, *map(str, solved)])
        total += solved
    rows.append(["**all**", *(f"**{count / SEEDS / len(KINDS):.0%}**" for count in total)])
    return Table("optima", [f"solved, of {SEEDS}", *CONTENDERS], rows)


def real():
    folder = pathlib.Path(__file__).parents[2] / "tests" / "data"
    crabs = np.loadtxt(folder / "crabs.csv", delimiter=",", skiprows=1)
    faithful, galaxies = (np.array(em.datasets.load(name)) for name in ("faithful", "galaxies"))
    # The best optima known that are not spurious.
    cases = [
        ("crabs", crabs, 4, "full", -1223.693),
        ("crabs", crabs, 4, "tied", -1349.052),
        ("iris", datasets.load_iris().data, 3, "full", -180.185),
        ("galaxies", galaxies.reshape(-1, 1), 3, "full", -769.615),
        ("Old Faithful", faithful, 3, "full", -1114.440),
    ]
    rows = []
    for name, x, k, covariance, best in cases:
        solved = sum(abs(contenders(x, k, covariance, seed) - best) < 0.1 for seed in range(SEEDS))
        rows.append([f"{name}, {k} components, {covariance}", *map(str, solved)])
    return Table("optima-real", [f"best known optimum, of {SEEDS} keys", *CONTENDERS], rows)


def run():
    with warnings.catch_warnings(action="ignore"):
        yield generated()
        yield real()
