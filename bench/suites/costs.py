"""Bars C1, C2, F1, F3, M1 and M2: the first call, recompilation, memory and scaling."""

import tempfile

import jax
import numpy as np

import emjax as em
from bench.measure import Table, interleave, verdict
from bench.problems import gaussian_clusters, gaussian_starts
from bench.processes import in_new_process
from emjax.engine.executors.local import Executor

OURS = """
import emjax as em
result = em.fit(em.Mixture(em.Gaussian(), 3), em.datasets.load("faithful"), restarts=100)
print(float(result.log_likelihood))
"""
THEIRS = """
import numpy as np
from sklearn.mixture import GaussianMixture
x = np.loadtxt("emjax/datasets/faithful.csv", delimiter=",", skiprows=1)
model = GaussianMixture(3, n_init=100, tol=1e-6, max_iter=10_000, random_state=0).fit(x)
print(model.score(x) * len(x))
"""
VARIED = """
import jax
import numpy as np
import emjax as em
from bench.problems import gaussian_clusters
events, counts = [], []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
x = gaussian_clusters(2 * {n}, 2, 3)
for factor in np.linspace(1, 2, 11):
    n, restarts = {varied}
    result = em.fit(em.{model}(em.Gaussian(), 3), x[:n], restarts=restarts)
    result.model.predict(result.params, x[:n])
    counts.append(sum(event.endswith("backend_compile_duration") for event in events))
print([counts[0], counts[-1] - counts[0]])
"""
SMALL = """
import emjax as em
x = em.datasets.load("faithful")
result = em.fit(em.Mixture(em.Gaussian(), 2), x)
print(result.model.predict(result.params, x).tolist())
"""
LARGE = """
import emjax as em
from bench.problems import gaussian_clusters
from bench.processes import memory
x = gaussian_clusters(1_000_000, 8, 16)
em.fit(em.Mixture(em.Gaussian(), 16), x, restarts=64, tol=0, max_iter=1)
print(memory("VmHWM"))
"""


def first_call():
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    contenders = {
        "ours": lambda: in_new_process(OURS, EMJAX_CACHE="off"),
        "theirs": lambda: in_new_process(THEIRS, **one_thread),
    }
    ours, theirs = interleave(contenders, rounds=2).values()
    assert ours.value >= theirs.value - 0.05
    ours, theirs = (min(timing.first, timing.warm) for timing in (ours, theirs))
    work = "a new process fits Old Faithful, k=3, 100 restarts"
    measured = f"{ours:.1f} s, against scikit-learn's {theirs:.1f} s"
    return ["C1", work, measured, "1.3× as fast", verdict(1.3 * ours <= theirs)]


def second_call():
    model, x, events = em.Mixture(em.Gaussian(), 3), gaussian_clusters(1000, 2, 3), []
    em.fit(model, x)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    em.fit(model, x, key=1)
    em.fit(model, 2 * x[::-1])
    em.fit(model, x, tol=1e-2)
    count = sum(event.endswith("backend_compile_duration") for event in events)
    return [
        "C2",
        "another key, other values, another `tol`",
        f"{count} compilations",
        "none",
        verdict(count == 0),
    ]


def other_sizes(model, n, of_restarts=False):
    """Count every compilation, however small, as the rows or the restarts double in ten steps."""
    varied = f"{n}, int(20 * factor)" if of_restarts else f"int({n} * factor), 8"
    code = VARIED.format(model=model, n=n, varied=varied)
    first, more = in_new_process(code, EMJAX_CACHE="off")
    span = "20 to 40 restarts" if of_restarts else f"{n:,} to {2 * n:,} rows"
    work = f"`{model}`: fit and predict with {span}"
    measured = f"{first} compilations, then {more} in ten more"
    return ["F1", work, measured, f"{2 * first} more", verdict(more <= 2 * first)]


def second_process():
    with tempfile.TemporaryDirectory() as folder:
        contenders = {
            "import": lambda: in_new_process("import emjax; print(0)"),
            "fit": lambda: in_new_process(SMALL, EMJAX_CACHE=folder),
        }
        alone, fitted = interleave(contenders).values()  # The first calls fill the cache.
    ratio = fitted.warm / alone.warm
    work = "a second process fits Old Faithful and predicts"
    return ["F3", work, f"{ratio:.2f}× the import alone", "1.4×", verdict(ratio <= 1.4)]


def peak_memory():
    peak = in_new_process(LARGE)
    work = "n=1,000,000, d=8, k=16, 64 restarts"
    return ["M1", work, f"{peak:.2f} GiB resident", "1 GiB", verdict(peak < 1)]


def scaling():
    def fit(n, restarts, steps):
        x = gaussian_clusters(n, 4, 4)
        options = {"init": gaussian_starts(x, 4, restarts), "method": em.EM(), "tol": 0}
        return lambda: em.fit(em.Mixture(em.Gaussian(), 4), x, max_iter=steps, **options)

    sizes = {
        "base": (20_480, 32, 10),
        "rows": (204_800, 32, 10),
        "restarts": (20_480, 320, 10),
        "steps": (20_480, 32, 100),
    }
    fits = {name: fit(*size) for name, size in sizes.items()}
    timings = interleave(fits)
    for name in ("rows", "steps", "restarts"):
        ratio = timings[name].warm / timings["base"].warm
        yield ["M2", f"ten times the {name}", f"{ratio:.1f}× the time", "11×", verdict(ratio <= 11)]
    ratio = working_memory(fits["rows"]) / working_memory(fits["base"])
    yield [
        "M2",
        "ten times the rows",
        f"{ratio:.2f}× the working memory",
        "flat",
        verdict(ratio < 1.1),
    ]


def working_memory(fit):
    """XLA's own account of the program that ``fit`` iterates."""
    programs, original = [], Executor.step_program
    Executor.step_program = lambda *a: programs.append(original(*a)) or programs[-1]
    try:
        fit()
    finally:
        Executor.step_program = original
    return np.max([program.working_memory for program in programs])


def run():
    rows = [first_call(), second_call()]
    for model in ("Mixture", "HMM"):
        rows += [other_sizes(model, n) for n in (70, 20_000)]
        rows.append(other_sizes(model, 300, of_restarts=True))
    rows += [second_process(), peak_memory(), *scaling()]
    yield Table("costs", ["case", "work", "measured", "bar", "holds"], rows)
