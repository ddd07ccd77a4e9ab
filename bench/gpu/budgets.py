"""Fails if a few small programs cost a GPU far more than they should. It needs no GPU.

A loop over the rows costs thousands of launches here, or a sync if its length is not known when it
is compiled. The launches allowed are about twice those needed, since XLA's releases differ.
"""

import sys

from bench.gpu import toolchain
from bench.processes import in_new_process

ROWS = 50_000


def measure():
    """For each program, its name, and its launches and syncs, each with the most allowed."""
    # Imported here, in the process that has the compiler.
    import emjax as em
    from bench.gpu import cases
    from bench.gpu.compiling import cost_of_call, cost_of_fit

    def iteration(case):
        return cost_of_fit(case.model, case.data, ["loop"], method=em.EM(), restarts=2)["loop"]

    budgets = {
        "mixture with missing cells": (iteration(cases.mixture(ROWS, 2, 2, missing=True)), 200, 2),
        "HMM": (iteration(cases.hmm(ROWS, 2)), 3000, 2),
        "Viterbi": (cost_of_call(*cases.hmm(ROWS, 2)), 2000, 1),
        "state space with gaps": (iteration(cases.state_space(ROWS, 1, missing=True)), 2000, 2),
    }
    return [
        (name, cost.counts.launches, launches, cost.counts.syncs, syncs)
        for name, (cost, launches, syncs) in budgets.items()
    ]


def main() -> int:
    if reason := toolchain.why_unavailable():
        print(f"Skipped the GPU budgets. {reason}")
        return 0
    code = "import json, bench.gpu.budgets as budgets; print(json.dumps(budgets.measure()))"
    failed = False
    for name, launches, most, syncs, most_syncs in in_new_process(code, **toolchain.environment()):
        over = launches > most or syncs > most_syncs
        counts = f"{launches:,} of {most:,} launches, {syncs} of {most_syncs} syncs"
        print(f"{name}: {counts}{'. OVER BUDGET' if over else ''}")
        failed |= over
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
