"""The tables of the suite ``gpu``. They are made in a process that has the GPU's compiler."""

import functools
import sys

import emjax as em
from bench.gpu import cases, peers
from bench.gpu.compiling import Cost, cost_of_call, cost_of_fit
from bench.measure import Table, verdict

ROWS, RESTARTS, MOST_SYNCS = 100_000, 32, 16
_COLUMNS = ["restarts", "launches", "syncs", "longest loop", "moved, GB", "memory, GB"]


def models(names=tuple(cases.CASES)) -> Table:
    """The programs of each model's default fit, and its prediction."""
    rows = []
    for name in names:
        print(f"Compiling for a GPU: {name}", file=sys.stderr, flush=True)
        model, data, prediction = cases.CASES[name](ROWS)
        costs = cost_of_fit(model, data) | {"prediction": cost_of_call(model, data, prediction)}
        for stage, cost in costs.items():
            rows.append([name if stage == "starts" else "", stage, *_cells(cost)])
    return Table("gpu-models", ["model", "program", *_COLUMNS], rows)


def against_peers() -> Table:
    """An iteration of plain EM, beside the nearest that gmmx and dynamax have."""
    smoother = "dynamax, parallel smoother only"
    costs = [
        ("mixture, d=8, k=16", "emjax", _iteration(cases.mixture)),
        ("", "gmmx", peers.gmmx_iteration(ROWS, 8, 16, RESTARTS)),
        ("HMM, k=4", "emjax", _iteration(cases.hmm)),
        ("", smoother, peers.dynamax_hmm_smoother(ROWS, 4, RESTARTS)),
        ("HMM, k=40", "emjax", _iteration(cases.hmm, k=40)),
        ("", smoother, peers.dynamax_hmm_smoother(ROWS, 40, RESTARTS)),
        ("Viterbi, k=4", "emjax", _viterbi()),
        ("", "dynamax", peers.dynamax_viterbi(ROWS, 4)),
        ("state space, state 4, d=3", "emjax", _iteration(cases.state_space)),
        ("", smoother, peers.dynamax_kalman_smoother(ROWS, 4, 3, RESTARTS)),
    ]
    rows = [[work, library, *_cells(cost)] for work, library, cost in costs]
    return Table("gpu-peers", ["work", "library", *_COLUMNS], rows)


def launch_bars() -> Table:
    """Bars U1 to U6, on the launches and syncs of one iteration."""
    costs = [
        ("U1", "mixture, d=8, k=16", 1_000, _iteration(cases.mixture)),
        ("U2", "with missing cells", 3_000, _iteration(cases.mixture, missing=True)),
        ("U3", "HMM, k=4", 3_000, _iteration(cases.hmm)),
        ("U4", "HMM, k=40", 10_000, _iteration(cases.hmm, k=40)),
        ("U5", "Viterbi, k=4", 3_000, _viterbi()),
        ("U6", "state space, missing cells", 5_000, _iteration(cases.state_space, missing=True)),
        ("U6", "state space, complete", 5_000, _iteration(cases.state_space)),
    ]
    rows = []
    for code, work, bar, cost in costs:
        holds = cost.counts.launches <= bar and cost.counts.syncs <= MOST_SYNCS
        rows.append([code, work, *_cells(cost), f"{bar:,}; {MOST_SYNCS}", verdict(holds)])
    return Table("gpu-bars", ["case", "work", *_COLUMNS, "bar: launches; syncs", "holds"], rows)


def traffic_bars() -> Table:
    """The bytes of a mixture's iteration, in passes over floats of rows × components × restarts."""
    rows, n, k = [], 1_000_000, 16
    for d, bar in (8, 5.4), (2, 2.3):
        cost = _iteration(cases.mixture, n, 64, d=d, k=k)
        passes = cost.counts.bytes_moved / (4 * n * k * cost.restarts)
        work = f"mixture, {n:,} × {d}, k={k}"
        rows.append([work, *_cells(cost), f"{passes:.2f}", str(bar), verdict(passes <= bar)])
    return Table("gpu-traffic", ["work", *_COLUMNS, "passes", "bar", "holds"], rows)


@functools.cache
def _iteration(case, n=ROWS, restarts=RESTARTS, **sizes) -> Cost:
    model, data, _ = case(n, **sizes)
    return cost_of_fit(model, data, ["loop"], method=em.EM(), restarts=restarts)["loop"]


@functools.cache
def _viterbi() -> Cost:
    return cost_of_call(*cases.hmm(ROWS))


def _cells(cost: Cost) -> list[str]:
    counts = cost.counts
    whole = cost.restarts, counts.launches, counts.syncs, counts.longest_loop
    sizes = counts.bytes_moved / 1e9, cost.memory / 1e9
    return [*(f"{n:,}" for n in whole), *(f"{size:,.{2 if size < 10 else 0}f}" for size in sizes)]
