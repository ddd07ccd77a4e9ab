import os
import pathlib
import shutil
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[2]
CASES = [sys.executable, "-m", "tests.engine.mesh_cases"]
# Collectives listen on the host name's address, so the processes get a network of their own that
# has only loopback. When its first process ends, so do all the others.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--fork", "--kill-child"]
BOTH = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # Brings loopback up.
processes = [subprocess.Popen([*sys.argv[1:], "29500", rank]) for rank in "01"]
sys.exit(any([process.wait() for process in processes]))
"""


def run(command):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.every_jax
def test_meshes_give_the_results_of_one_device():
    run(CASES)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one():
    isolates = shutil.which("unshare") and subprocess.run([*ISOLATED, "true"]).returncode == 0
    if not isolates:
        pytest.skip("needs Linux network namespaces")
    run([*ISOLATED, sys.executable, "-c", BOTH, *CASES])
