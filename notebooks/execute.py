"""Execute the notebooks, and write their outputs back.

    python notebooks/execute.py [--check] [NAME ...]

A name is any part of a file's name. A notebook fails if a cell raises or writes to stderr, as a
warning does. Two run at a time, except that those with ``"timed": true`` in their metadata have
the machine to themselves.
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
SECONDS_A_CELL = 300


def execute(notebook: nbformat.NotebookNode) -> None:
    """Run every cell in a fresh kernel of this interpreter, which no other machine can reach."""
    with tempfile.TemporaryDirectory() as scratch:
        local = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {}
        manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **local)
        client = NotebookClient(
            notebook, manager, timeout=SECONDS_A_CELL, record_timing=False, coalesce_streams=True
        )
        # A progress bar says nothing once it is over, and a first call should be timed cold.
        settings = {"TQDM_DISABLE": "1", "EMJAX_CACHE": "off"}
        client.execute(cwd=FOLDER, env=os.environ | settings, cleanup_kc=True)


def stderr_of(notebook: nbformat.NotebookNode) -> str:
    """All that the cells wrote to stderr."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "".join(output.text for output in outputs if output.get("name") == "stderr")


def run(path: Path, write: bool) -> bool:
    """Execute one notebook, report on it, and say whether it passed."""
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    try:
        execute(notebook)
        trouble = stderr_of(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        trouble = str(error)
    verdict = f"FAILED\n{trouble}" if trouble else "ok"
    print(f"{path.name}: {time.perf_counter() - start:.0f} s, {verdict}", flush=True)
    if write and not trouble:
        nbformat.write(notebook, path)
    return not trouble


def main() -> int:
    parser = argparse.ArgumentParser(description="Execute the notebooks.")
    parser.add_argument("names", nargs="*", help="parts of file names; by default, all notebooks")
    parser.add_argument("--check", action="store_true", help="leave the files as they are")
    arguments = parser.parse_args()

    paths = sorted(FOLDER.glob("*.ipynb"))
    for name in arguments.names:
        if not any(Path(name).name in path.name for path in paths):
            parser.error(f"no notebook matches {name!r}")
    names = [Path(name).name for name in arguments.names] or [""]
    paths = [path for path in paths if any(name in path.name for name in names)]
    timed = [path for path in paths if nbformat.read(path, as_version=4).metadata.get("timed")]

    passed: list[bool] = []
    for group, at_once in (([path for path in paths if path not in timed], 2), (timed, 1)):
        with ThreadPoolExecutor(at_once) as pool:
            passed += pool.map(lambda path: run(path, not arguments.check), group)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
