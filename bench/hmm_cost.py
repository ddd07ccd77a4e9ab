"""The cost of one iteration of one restart of a hidden Markov model."""

from typing import NamedTuple

import jax
import numpy as np

import emjax as em
from bench import hmm_peers as peers
from bench.iteration_cost import Cost
from bench.measure import interleave

RESTARTS, ITERATIONS = 32, 20


class Case(NamedTuple):
    """``b`` sequences of ``t`` steps, Gaussian in ``d`` columns or else one of ``symbols``."""

    name: str
    b: int
    t: int
    k: int
    d: int = 1
    symbols: int = 0
    bar: int | None = None

    @property
    def work(self):
        steps = f"{self.symbols} symbols" if self.symbols else f"Gaussian, d={self.d}"
        return f"{self.b} × {self.t:,} steps, {steps}, k={self.k}"


CASES = [
    Case("H1", 1, 10_000, k=4, d=2, bar=12),
    Case("H2", 50, 200, k=8, d=4, bar=10),
    Case("categorical", 20, 500, k=4, symbols=8),
]


def simulate(case):
    """Data ``(b, t, d)`` from sticky, overlapping states, and random starts."""
    random, (b, t, k, d, symbols) = np.random.default_rng(0), case[1:6]
    states = np.cumsum(random.integers(k, size=(b, t)) * (random.random((b, t)) < 0.15), 1) % k
    starts = {
        "initial": np.full((RESTARTS, k), 1 / k),
        "transition": (np.eye(k) + random.dirichlet(np.full(k, 5), (RESTARTS, k))) / 2,
    }
    if symbols:
        cumulative = random.dirichlet(np.full(symbols, 0.5), k).cumsum(axis=1)[:, :-1]
        x = (cumulative[states] < random.random((b, t, 1))).sum(axis=2, keepdims=True)
        starts["probs"] = random.dirichlet(np.full(symbols, 2), (RESTARTS, k, 1))
    else:
        means = random.normal(size=(k, d)) * 3 / np.sqrt(d)
        x = (means[states] + random.normal(size=(b, t, d))).astype(np.float32)
        starts["mean"] = random.choice(x.reshape(-1, d), (RESTARTS, k))
        starts["cov"] = np.broadcast_to(x.var(axis=(0, 1)), (RESTARTS, k, d))
    return x, {name: value.astype(np.float32) for name, value in starts.items()}


def ours(case, x, starts, *, x64=False):
    model = em.HMM(em.Categorical() if case.symbols else em.Gaussian("diag"), case.k)

    def run():
        with jax.enable_x64(x64):
            result = em.fit(model, x, init=starts, method=em.EM(), tol=0, max_iter=ITERATIONS)
        restarts = jax.device_get(result.restarts)
        assert (restarts.n_iter == ITERATIONS).all()
        return {name: value[0] for name, value in restarts.params.items()}

    return run


def first(starts, count):
    return {name: value[:count] for name, value in starts.items()}


def measure(x, contenders):
    """Each contender's `Cost`, and how many nats above emjax it ends.

    A contender is a function and the number of restarts that it runs.
    """
    timings = interleave({name: run for name, (run, _) in contenders.items()})
    ends = {name: peers.log_likelihood(timing.value, x) for name, timing in timings.items()}
    gaps = {name: end - ends["emjax"] for name, end in ends.items()}
    # dynamax takes a posterior mode, so its iterates are near the others' and not the same.
    for name in ends.keys() - {"dynamax"}:
        np.testing.assert_allclose(ends[name], ends["emjax"], rtol=1e-4, err_msg=name)
    costs = {
        name: Cost(1e3 * timings[name].warm / (restarts * ITERATIONS), timings[name].first)
        for name, (_, restarts) in contenders.items()
    }
    return costs, gaps
