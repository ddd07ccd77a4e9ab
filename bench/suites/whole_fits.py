"""Bars T1 to T4: the time to reach a peer's best log-likelihood on real data."""

import logging
import warnings

import numpy as np
from hmmlearn.hmm import GaussianHMM
from sklearn.datasets import load_digits, load_sample_image
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import emjax as em
from bench.measure import Table, timed, verdict

STARTS = 32
KEYS = 10
BAR = 100  # On the geometric mean of the gains.
SLACK = 0.05  # The nats within which a float32 fit counts as having arrived.


def cases():
    yield "T1", "Old Faithful, k=3", em.datasets.load("faithful"), em.Mixture(em.Gaussian(), 3)
    digits = PCA(16, random_state=0).fit_transform(load_digits().data)
    yield "T2", "digits in 16 dimensions, k=10", digits, em.Mixture(em.Gaussian(), 10)
    photograph = load_sample_image("china.jpg").reshape(-1, 3).astype(float)
    pixels = np.random.default_rng(0).choice(photograph, 50_000, replace=False)
    yield "T3", "50,000 pixels, k=8", pixels, em.Mixture(em.Gaussian(), 8)
    returns = 100 * np.diff(np.log(em.datasets.load("eustock")), axis=0)
    yield "T4", "daily returns, HMM with 3 states", returns, em.HMM(em.Gaussian(), 3)


def peer(model, x):
    """The best log-likelihood of the peer's starts. One thread is its fastest at these sizes."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        if isinstance(model, em.Mixture):
            options = {"n_init": STARTS, "tol": 1e-6, "max_iter": 10_000, "random_state": 0}
            return GaussianMixture(model.n_components, **options).fit(x).score(x) * len(x)
        logging.getLogger("hmmlearn").setLevel(logging.ERROR)
        # scikit-learn's tolerance is on the mean, and hmmlearn's on the total.
        options = {"tol": 1e-6 * len(x), "n_iter": 10_000, "implementation": "scaling"}
        fits = (
            GaussianHMM(model.n_states, "full", random_state=i, **options) for i in range(STARTS)
        )
        return max(fit.fit(x).score(x) for fit in fits)


def time_to_reach(target, model, x):
    """The seconds that a success costs, when calls with new keys go on until one succeeds."""
    options = {"restarts": STARTS, "search": em.Race(), "tol": 1e-6 * len(x)}
    first = timed(lambda: em.fit(model, x, key=KEYS, **options))[0]
    seconds, successes = 0, 0
    for key in range(KEYS):
        runs = [timed(lambda key=key: em.fit(model, x, key=key, **options)) for _ in range(2)]
        seconds += min(run[0] for run in runs)
        successes += float(runs[0][1].log_likelihood) >= target - SLACK
    return seconds / successes if successes else np.inf, successes, first


def run():
    rows, ratios = [], []
    for name, work, x, model in cases():
        theirs, target = timed(lambda model=model, x=x: peer(model, x))
        ours, successes, first = time_to_reach(target, model, x)
        ratios.append(theirs / ours)
        figures = [f"{theirs:.2f}", f"{ours:.3f}", f"{successes} of {KEYS}", f"{first:.1f}"]
        rows.append([name, work, f"{target:.2f}", *figures, f"{ratios[-1]:.0f}×", "", ""])
    mean = np.prod(ratios) ** (1 / len(ratios))
    rows.append(["", "geometric mean", *[""] * 5, f"{mean:.0f}×", f"{BAR}×", verdict(mean >= BAR)])
    columns = [
        "case",
        "work",
        "peer's best",
        "peer, s",
        "emjax, s",
        "keys that reach it",
        "first call, s",
        "gain",
        "bar",
        "holds",
    ]
    yield Table("whole-fits", columns, rows)
