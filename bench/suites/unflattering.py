"""Gaussian mixtures where many restarts do not help: one start, many columns, many components."""

from bench.iteration_cost import Case, fastest_peer, measure
from bench.measure import Table

CASES = [
    Case("one start", 20_480, 8, 8, restarts=1, iterations=25, peer_restarts=1),
    Case("wide", 20_480, 256, 16, restarts=8, iterations=10, peer_restarts=1, covariance="diag"),
    Case("wide and full", 8192, 96, 4, restarts=2, iterations=8, peer_restarts=1),
    Case("many components", 20_480, 4, 256, restarts=4, iterations=5, peer_restarts=1),
]


def run():
    rows = []
    for case in CASES:
        costs = measure(case)
        ours, peer = costs["emjax"].warm, fastest_peer(costs)
        times = [f"{ours:.3g}", f"{peer}, {costs[peer].warm:.3g}"]
        ratios = costs[peer].warm / ours, costs["emjax float64"].warm / ours
        rows.append([case.work, *times, *(f"{ratio:.1f}×" for ratio in ratios)])
    yield Table("unflattering", ["work", "emjax", "fastest peer", "gain", "float64 cost"], rows)
