"""Decides where a fit runs: on one device, on a mesh, or over a stream."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from emjax.core.data.containers import as_data
from emjax.core.data.stream import Stream, slices
from emjax.core.model import Model
from emjax.core.problem import make_problem
from emjax.engine.executors.local import Executor
from emjax.engine.executors.reader import slab_rows
from emjax.engine.executors.sharded import Sharded
from emjax.engine.executors.streaming import Streaming


def place(model: Model, data: Any, fixed: Any, mesh: Mesh | None, restarts: Any) -> Executor:
    """The executor for these arguments of `fit`, with the model bound and the data validated."""
    if mesh is None and jax.process_count() > 1:
        mesh = Mesh(np.array(jax.devices()), ("data",))
    if isinstance(data, Stream):
        if mesh is not None and not _is_one_local_device(mesh):
            raise ValueError(
                "A Stream is read by one device, so it cannot be combined with a mesh of several. "
                "Give each process its rows as an array, or pass a mesh of one local device."
            )
        return Streaming(model, data, fixed)
    if mesh is not None:
        return Sharded(model, data, fixed, mesh)
    values = as_data(data).values
    if isinstance(values, np.memmap) and as_data(data).lengths is None and values.size:
        size = slab_rows(values[:1].nbytes)
        if len(values) > size and model.divisible(values.shape):
            return Streaming(model, slices(data, size), fixed)
    devices = jax.local_devices()[: restarts if type(restarts) is int and restarts > 0 else None]
    if len(devices) > 1:
        return Sharded(model, data, fixed, Mesh(np.array(devices), ("restarts",)))
    return Executor(*make_problem(model, data, fixed))


def _is_one_local_device(mesh: Any) -> bool:
    return isinstance(mesh, Mesh) and mesh.size == 1 and len(mesh.local_devices) == 1
