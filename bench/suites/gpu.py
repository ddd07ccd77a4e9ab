"""What XLA's GPU compiler makes of every model: counts, and never times. It needs no GPU."""

from bench.gpu import toolchain
from bench.measure import Table
from bench.processes import in_new_process

MEASURE = """
import json
from bench.gpu.tables import every_table
print(json.dumps(every_table()))
"""


def run():
    if reason := toolchain.why_unavailable():
        print(f"Skipped the suite gpu. {reason}")
        return
    for table in in_new_process(MEASURE, **toolchain.environment()):
        yield Table(*table)
