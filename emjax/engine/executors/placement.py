"""Decides where a fit runs: on one device, on a mesh, or over a stream."""

import contextlib

import jax
import numpy as np
from jax.sharding import Mesh

from emjax.core.data.containers import as_data
from emjax.core.data.stream import Stream, slices
from emjax.core.model import Model
from emjax.core.problem import make_problem
from emjax.core.runtime import device
from emjax.core.types import DataLike, Params
from emjax.engine.executors import processes
from emjax.engine.executors.local import Placement
from emjax.engine.executors.reader import batch_rows
from emjax.engine.executors.sharded import MeshPlacement
from emjax.engine.executors.streaming import StreamPlacement


def place(
    model: Model, data: DataLike, fixed: Params, mesh: Mesh | None, restarts: int | None
) -> Placement:
    """Bind the model, validate the data, and put it where these arguments of `fit` say."""
    if mesh is None and jax.process_count() > 1:
        mesh = Mesh(np.array(jax.devices(device.current().platform)), ("data",))
    if isinstance(data, Stream):
        if mesh is not None and not _is_one_local_device(mesh):
            raise ValueError(
                "A Stream is read by one device, so it cannot be combined with a mesh of several. "
                "Give each process its rows as an array, or pass a mesh of one local device."
            )
        return StreamPlacement(model, data, fixed)
    if mesh is not None:
        return MeshPlacement(model, data, fixed, mesh)
    values = as_data(data).values
    if isinstance(values, np.memmap) and as_data(data).lengths is None and values.size:
        size = batch_rows(values[:1].nbytes)
        if len(values) > size and model.divisible(values.shape):
            return StreamPlacement(model, slices(data, size), fixed)
    devices = device.available()[: restarts if type(restarts) is int and restarts > 0 else None]
    if len(devices) > 1:
        return MeshPlacement(model, data, fixed, Mesh(np.array(devices), ("restarts",)))
    return Placement(*make_problem(model, data, fixed))


def together(mesh: Mesh | None) -> contextlib.AbstractContextManager[None]:
    """A block whose errors reach every process of a fit with this argument ``mesh``."""
    several = mesh.is_multi_process if isinstance(mesh, Mesh) else jax.process_count() > 1
    return processes.together() if several else contextlib.nullcontext()


def _is_one_local_device(mesh: object) -> bool:
    return isinstance(mesh, Mesh) and mesh.size == 1 and len(mesh.local_devices) == 1
