"""What XLA's GPU compiler makes of every model: counts, and never times. It needs no GPU."""

from bench.gpu import toolchain
from bench.measure import Table
from bench.processes import in_new_process

MEASURE = """
import json
from bench.gpu.tables import *
print(json.dumps([{}]))
"""
# Tables that share programs are made in one process. The manual has no place for those of bars.
GROUPS = ("launch_bars(), traffic_bars(), against_peers()", "models()")


def run():
    if reason := toolchain.why_unavailable():
        print(f"Skipped the suite gpu. {reason}")
        return
    for group in GROUPS:
        for table in in_new_process(MEASURE.format(group), **toolchain.environment()):
            yield Table(*table)
