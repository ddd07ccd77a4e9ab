import gc
import importlib.metadata
import os
import pathlib

# Compilation dominates the tests, and unoptimised code is fast enough for their small data.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):  # Later ones abort on this flag.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
# Tests patch the package, which the disk cache cannot see. Its own tests turn it on, in a folder
# of their own.
os.environ["EMJAX_CACHE"] = "off"

import jax
import pytest

from emjax.core.runtime import device

# Tracing makes many objects and records where each came from, which no test reads.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture
def x64():
    """Run the test in float64. Without this or `precision`, a test runs in float32."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run the test in each precision."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def as_on_a_gpu():
    """Run the test, on the CPU, with the algorithms that a GPU would get."""
    with device.assuming("gpu"):
        yield


@pytest.fixture(autouse=True)
def _room_for_programs():
    make_room_for_programs()


def make_room_for_programs():
    """Compiled code takes memory mappings, and XLA fails when Linux's 65,530 are used up."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


def pytest_sessionfinish():
    """Spare a worker the long last collection of garbage, which xdist would interrupt."""
    gc.freeze()
