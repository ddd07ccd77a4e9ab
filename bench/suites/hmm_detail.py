"""Cases H1 and H2 in float64, and with a single restart."""

from bench.hmm_cost import CASES, RESTARTS, first, measure, ours, simulate
from bench.measure import Table


def run():
    rows = []
    for case in (case for case in CASES if case.bar):
        x, starts = simulate(case)
        contenders = {
            "emjax": (ours(case, x, starts), RESTARTS),
            "float64": (ours(case, x, starts, x64=True), RESTARTS),
            "alone": (ours(case, x, first(starts, 1)), 1),
        }
        single, double, alone = (cost.warm for cost in measure(x, contenders)[0].values())
        times = [f"{cost:.3g}" for cost in (double, alone)]
        rows.append([case.name, case.work, *times, f"{double / single:.1f}×"])
    columns = ["case", "work", "float64", "float32, one restart", "float64 cost"]
    yield Table("hmm-detail", columns, rows)
