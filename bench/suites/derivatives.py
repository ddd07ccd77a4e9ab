"""What differentiating costs: cold analyses, compiling a gradient through a fit, and its memory."""

from bench.measure import Table, verdict
from bench.processes import in_new_process

ANALYSIS = """
import emjax as em
from bench.measure import timed
model, x = em.Mixture(em.Gaussian(), {k}), em.datasets.load("faithful")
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
    for k in (2, 3):
        for name, call in ANALYSES.items():
            runs = [in_new_process(ANALYSIS.format(k=k, call=call)) for _ in range(3)]
            fitting, seconds = map(min, zip(*runs, strict=True))
            label, holds = f"F4: `{name}`, k={k}", verdict(seconds <= fitting)
            rows.append([label, f"{fitting:.1f}", f"{seconds:.1f}", holds])
    return Table("analyses", ["cold, on Old Faithful", "fit, s", "analysis, s", "no longer"], rows)


def gradient_compilation():
    fitting, _ = compilation(SMALL, "log_likelihood", gradient=False)
    rows = []
    for name, measure in MEASURES.items():
        seconds, _ = compilation(SMALL, measure, gradient=True)
        ratio = seconds / fitting
        holds = verdict(ratio <= MOST_COMPILATIONS)
        rows.append([f"F5: {name}", f"{seconds:.1f}", f"{ratio:.1f}", holds])
    columns = [
        "gradient at k=3, d=2",
        "compiling, s",
        "× the fit's",
        f"at most {MOST_COMPILATIONS}",
    ]
    return Table("gradient-compilation", columns, rows)


def gradient_memory():
    rows = []
    for name, measure in MEASURES.items():
        seconds, gib = compilation(LARGE, measure, gradient=True)
        rows.append([name, f"{seconds:.0f}", f"{gib:.2f}", verdict(gib < MOST_GIB)])
    columns = [
        "gradient at k=16, d=32, n=2,000",
        "compiling, s",
        "planned GiB",
        f"under {MOST_GIB}",
    ]
    return Table("gradient-memory", columns, rows)


def run():
    yield analyses()
    yield gradient_compilation()
    yield gradient_memory()
