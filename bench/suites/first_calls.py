"""What a new process pays: the import, and the first fit of each model with default options."""

import tempfile

from bench.measure import Table
from bench.processes import in_new_process

IMPORT = """
import time
started = time.perf_counter()
import jax
between = time.perf_counter()
import emjax
print([between - started, time.perf_counter() - between])
"""
FIT = """
import warnings
import numpy as np
import emjax as em
from emjax.datasets import load
from bench.measure import timed
warnings.simplefilter("ignore", em.ConvergenceWarning)
model, data = em.{model}, {data}
print([timed(lambda: em.fit(model, data))[0] for _ in range(2)])
"""
TONE = 'em.Data(load("tone")[:, 1], covariates=load("tone")[:, 0])'
MODELS = {
    "Mixture(em.Gaussian(), 3)": 'load("faithful")',
    "Mixture(em.StudentT(), 2)": 'load("faithful")',
    "Mixture(em.Poisson(), 2)": 'load("discoveries")',
    "Mixture(em.LinearRegression(), 2)": TONE,
    "HMM(em.Gaussian(), 2)": 'load("geyser")',
    "KMeans(3)": 'load("faithful")',
    "Variational(em.Mixture(em.Gaussian(), 3))": 'load("faithful")',
    "StateSpace(1)": 'load("nile")',
    "FactorAnalysis(2)": 'load("attitude")',
    "CensoredRegression(upper=80)": 'load("faithful")[:, 1].clip(max=80)',
    "TruncatedRegression(lower=40)": 'load("faithful")[:, 1]',
    "IRT()": "np.random.default_rng(0).logistic(np.linspace(-2, 2, 500), size=(6, 500)).T > 0",
    "Tomography(np.tri(64), (8, 8))": "np.arange(1, 65) * 10",
    "PCFG(2)": '["a b", "a a b b", "a b a b", "a a a b b b"]',
}


def cold_cached_and_warm(model, data):
    """Seconds for a fit with empty caches, in a second process, and again in that process."""
    code = FIT.format(model=model, data=data)
    with tempfile.TemporaryDirectory() as folder:
        cold, _ = in_new_process(code, EMJAX_CACHE=folder)
        cached, warm = in_new_process(code, EMJAX_CACHE=folder)
    return cold, cached, warm


def run():
    of_jax, ours = min(in_new_process(IMPORT) for _ in range(3))
    imports = {"`import jax`": of_jax, "`import emjax`, after it": ours}
    rows = [[name, f"{seconds:.2f}", "", ""] for name, seconds in imports.items()]
    for model, data in MODELS.items():
        cold, cached, warm = cold_cached_and_warm(model, data)
        rows.append(
            [f"`{model.replace('em.', '')}`", f"{cold:.1f}", f"{cached:.2f}", f"{warm:.2f}"]
        )
    yield Table("first-calls", ["on a few hundred rows", "cold, s", "cached, s", "warm, s"], rows)
