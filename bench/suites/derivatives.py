"""What differentiating costs: cold analyses, compiling a gradient through a fit, and its memory."""

from bench.measure import Table, verdict
from bench.processes import in_new_process

ANALYSIS = """
import emjax as em
from bench.measure import timed
model, x = em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful")
fitting, result = timed(lambda: em.fit(model, x))
print([fitting, timed(lambda: {call})[0]])
"""
ANALYSES = {
    "em.standard_errors": "em.standard_errors(result.model, result.params, x)",
    "em.check": "em.check(model, x).ok",
}
COMPILATION = """
import jax
import numpy as np
import emjax as em
from bench.measure import timed
model, x = em.Mixture(em.Gaussian(), {k}), np.zeros({shape}, np.float32)
def fitted(x):
    result = em.solve(model, x, **{options})
    return result.{measure}.sum()
function = jax.grad(fitted) if {gradient} else fitted
seconds, compiled = timed(lambda: jax.jit(function).lower(x).compile())
print([seconds, compiled.memory_analysis().temp_size_in_bytes / 2**30])
"""
MEASURES = {"`log_likelihood`": "log_likelihood", "the means": "params['mean']"}
SMALL = {"k": 3, "shape": (272, 2), "options": {}}
LARGE = {"k": 16, "shape": (2000, 32), "options": {"restarts": 1}}
MOST_COMPILATIONS = 3
MOST_GIB = 0.5


def compilation(case, measure, *, gradient):
    """The seconds to trace, lower and compile a fit or its gradient, and the GiB that it plans."""
    return in_new_process(COMPILATION.format(**case, measure=measure, gradient=gradient))


def analyses():
    rows = []
    for name, call in ANALYSES.items():
        runs = [in_new_process(ANALYSIS.format(call=call)) for _ in range(3)]
        fitting, seconds = map(min, zip(*runs, strict=True))
        figures = [f"`{name}`", f"{fitting:.1f}", f"{seconds:.1f}"]
        rows.append(["F4", *figures, "the fit", verdict(seconds <= fitting)])
    columns = ["case", "cold, on Old Faithful with k=2", "fit, s", "analysis, s", "bar", "holds"]
    return Table("analyses", columns, rows)


def gradient_compilation():
    fitting, _ = compilation(SMALL, "log_likelihood", gradient=False)
    rows = []
    for name, measure in MEASURES.items():
        seconds, _ = compilation(SMALL, measure, gradient=True)
        ratio = seconds / fitting
        holds = verdict(ratio <= MOST_COMPILATIONS)
        rows.append(["F5", name, f"{seconds:.1f}", f"{ratio:.1f}", str(MOST_COMPILATIONS), holds])
    columns = ["case", "gradient at k=3, d=2", "compiling, s", "× the fit's", "bar", "holds"]
    return Table("gradient-compilation", columns, rows)


def gradient_memory():
    seconds, gib = compilation(LARGE, MEASURES["the means"], gradient=True)
    row = ["the means", f"{seconds:.0f}", f"{gib:.2f}", str(MOST_GIB), verdict(gib < MOST_GIB)]
    columns = ["gradient at k=16, d=32, n=2,000", "compiling, s", "planned GiB", "bar", "holds"]
    return Table("gradient-memory", columns, [row])


def run():
    yield analyses()
    yield gradient_compilation()
    yield gradient_memory()
