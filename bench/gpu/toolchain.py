"""Installs XLA's compiler for NVIDIA GPUs, which needs no GPU and no driver.

It goes into a folder of its own. In a virtual environment, the plugin would make every import of
JAX look for a GPU, and slow down the other measurements.
"""

import importlib.metadata
import os
import pathlib
import platform
import subprocess
import sys

ROOT = pathlib.Path(__file__).parents[2]
# The release of NVIDIA's assembler `ptxas`, and of the mathematical functions that kernels link.
CUDA = "13.0.88"


def why_unavailable() -> str | None:
    """Why the compiler cannot be installed on this machine; None if it can."""
    if platform.libc_ver()[0] == "glibc" and platform.machine() in ("x86_64", "aarch64"):
        return None
    return (
        "JAX's CUDA plugin exists only for Linux with glibc on x86-64 and ARM64, and this is "
        f"{platform.system()} on {platform.machine()}."
    )


def environment() -> dict[str, str]:
    """The variables under which a new process finds the compiler. Installs it the first time."""
    jaxlib = importlib.metadata.version("jaxlib")
    folder = ROOT / ".venv-gpu-compiler" / f"{sys.implementation.cache_tag}-{jaxlib}-{CUDA}"
    if not (finished := folder / "installed").exists():
        wheels = [f"jax-cuda13-{part}=={jaxlib}" for part in ("pjrt", "plugin")]
        wheels += [f"nvidia-cuda-nvcc=={CUDA}", f"nvidia-nvvm=={CUDA}"]
        options = ["--quiet", "--no-deps", "--upgrade", "--target", str(folder)]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *wheels], check=True)
        finished.touch()
    cuda = folder / "nvidia" / "cu13"
    return {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(folder)]),
        "PATH": os.pathsep.join([str(cuda / "bin"), os.environ["PATH"]]),
        "CUDA_ROOT": str(cuda),
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",  # Makes tracing quicker.
        "EMJAX_CACHE": "off",
        "XLA_FLAGS": "",
    }
