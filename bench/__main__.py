"""Runs suites, prints their tables, and writes them into the manual.

A suite is a module of ``bench.suites`` whose ``run()`` yields `Table`s. Each runs in a process of
its own, so that first calls are cold and no suite inherits another's threads or memory.
"""

import argparse
import importlib
import os
import pathlib
import pkgutil
import re
import subprocess
import sys

from bench import suites
from bench.measure import Table

DOCS = pathlib.Path(__file__).parent.parent / "docs"


def publish(table: Table) -> None:
    """Replace what stands between the table's markers, in whichever page has them."""
    opening, closing = f"<!-- bench: {table.name} -->", "<!-- end -->"
    pattern = re.compile(f"{re.escape(opening)}.*?{closing}", re.DOTALL)
    for page in DOCS.rglob("*.md"):
        text = page.read_text("utf-8")
        if opening in text:
            block = f"{opening}\n\n{table.markdown()}\n\n{closing}"
            page.write_text(pattern.sub(lambda _, block=block: block, text), "utf-8")


def main() -> int:
    os.environ["EMJAX_CACHE"] = "off"  # First calls are measured cold.
    known = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("suite", nargs="*", help=f"any of {', '.join(known)}; all by default")
    names = parser.parse_args().suite or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no suite {unknown.pop()!r}")
    if len(names) > 1:
        return max(subprocess.run([sys.executable, "-m", "bench", n]).returncode for n in names)
    for table in importlib.import_module(f"bench.suites.{names[0]}").run():
        print(f"\n## {table.name}\n\n{table.markdown()}", flush=True)
        publish(table.without_targets())
    return 0


sys.exit(main())
