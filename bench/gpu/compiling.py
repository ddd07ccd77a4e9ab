"""Compiles emjax's programs for an NVIDIA H100 that is only described. Nothing is run.

The process needs the variables of `toolchain.environment`.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

import emjax as em
from bench.gpu.counting import Counts, count
from emjax.core.model import parameter_shapes
from emjax.core.numerics import chunks
from emjax.core.problem import make_problem
from emjax.core.runtime import device
from emjax.engine import finalize, loop, memory, scheduler, starts
from emjax.engine.executors import local

MEMORY = 80 * 10**9
# JAX takes three quarters of a GPU's memory.
_USABLE = 3 * MEMORY // 4
# An H100 SXM, in the text form of XLA's GpuTargetConfigProto.
_H100 = f"""
platform_name: "CUDA"
device_description_str: "H100"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: {MEMORY}
  memory_bandwidth: 3350000000000
  l2_cache_size: {50 * 2**20}
  shared_memory_per_core: {228 * 2**10}
  shared_memory_per_block: {48 * 2**10}
  shared_memory_per_block_optin: {227 * 2**10}
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}}
"""
# The counts are settled before machine code is made, so no time is spent on optimising that.
_QUICK = {"xla_gpu_disable_gpuasm_optimizations": True, "xla_backend_optimization_level": 0}
#: The programs of a fit, by the function that each compiles.
STAGES = {starts.draw: "starts", loop.advance: "loop", finalize.assess: "assessment"}


class Cost(NamedTuple):
    """A program's counts, the bytes that it needs beyond its arguments, and its restarts."""

    counts: Counts
    memory: int
    restarts: int = 1


def cost_of(function: Callable[..., Any], *arguments: Any) -> Cost:
    """Compile ``function`` for arguments of these shapes."""

    def on_gpu(leaf):
        type_ = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            type_.shape, type_.dtype, weak_type=type_.weak_type, sharding=_h100()
        )

    with _as_on_the_h100():
        compiled = jax.jit(function).lower(*jax.tree.map(on_gpu, arguments)).compile(_QUICK)
    sizes = compiled.memory_analysis()
    return Cost(count(compiled.as_text()), sizes.temp_size_in_bytes + sizes.output_size_in_bytes)


def cost_of_fit(
    model: em.Model, data: Any, stages: Collection[str] = tuple(STAGES.values()), **options: Any
) -> dict[str, Cost]:
    """The ``stages`` of ``em.fit(model, data, **options)``. The loop counts as one step.

    The real `fit` is called, and stopped when it first tries to run one of its programs. Until then
    it sees the H100's memory and what each program needs, and sizes its blocks accordingly.
    """
    costs = {}

    class Uncompiled:
        """Stands in for a `Program`. The scheduler asks each for its memory before it runs any."""

        outputs, self_contained, is_compiled = (), False, True

        def __init__(self, function, *arguments, effort=None, **static):
            self._stage, self._arguments = STAGES[function], arguments
            self._function = functools.partial(function, **static)

        @functools.cached_property
        def working_memory(self):
            if self._stage not in stages:
                return 0
            runs = [each for each in self._arguments if isinstance(each, loop.Run)]
            restarts = len(runs[0].status if runs else self._arguments[-1])
            cost = cost_of(self._function, *self._arguments)
            costs[self._stage] = cost._replace(restarts=restarts)
            return cost.memory

        def __call__(self, *arguments):
            raise _AboutToRunError

    with (
        _as_on_the_h100(),
        mock.patch.object(scheduler, "program", Uncompiled),
        mock.patch.object(local, "program", Uncompiled),
        contextlib.suppress(_AboutToRunError),
    ):
        em.fit(model, data, **options)
    return {stage: costs[stage] for stage in stages}


def cost_of_call(model: em.Model, data: Any, call: Callable[[em.Model, Any, Any], Any]) -> Cost:
    """The cost of ``call(bound model, params, data)``, such as a prediction, as one program."""
    with _as_on_the_h100():
        bound, problem = make_problem(model, data)
        params = parameter_shapes(problem.model, problem.data)
        # The data is not traced, so that it is read as in an ordinary call, which knows whether
        # values are missing. Its arrays then become arguments, or XLA would compute with them.
        traced = jax.make_jaxpr(lambda params: call(bound, params, data))(params)

    def run(arrays, params):
        return jax.core.eval_jaxpr(traced.jaxpr, arrays, *jax.tree.leaves(params))

    return cost_of(run, traced.consts, params)


class _AboutToRunError(Exception):
    """Ends a fit that has made its programs."""


@contextlib.contextmanager
def _as_on_the_h100() -> Iterator[None]:
    """Choose a GPU's algorithms, and size blocks and chunks for this one's memory."""
    with (
        device.assuming("gpu"),
        mock.patch.object(memory, "device_memory", return_value=_USABLE),
        mock.patch.object(chunks, "_ASSUMED_BYTES", _USABLE),
    ):
        yield


@functools.cache
def _h100() -> jax.sharding.Sharding:
    topology = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])
