"""Spreads restarts, rows or both over a mesh of devices, in one process or several.

The loop is the same as on one device. Its arguments are sharded, and XLA adds the communication.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emjax.core.errors import DataError
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.numerics import moments
from emjax.core.problem import Problem, make_problem
from emjax.core.types import Array, Params, PyTree, Scalar, Stats
from emjax.engine import batches, loop
from emjax.engine.batches import to_host
from emjax.engine.compilation import Program, program
from emjax.engine.executors import parts, processes
from emjax.engine.executors.local import SPAN, Executor, digest, variants
from emjax.engine.executors.parts import Excerpt, Inventory, Part
from emjax.engine.loop import Run
from emjax.engine.options import Job
from emjax.engine.state import Block
from emjax.engine.stopping import Rule

T = TypeVar("T")

AXES = ("restarts", "data")


class Summed(Excerpt):
    """An additive problem whose E-step runs on each shard by itself, and adds their statistics.

    Attributes:
        shards: the prepared data, with an axis of shards in front of that of rows.
        counted: which of those rows are real.
    """

    shards: Any
    counted: Array

    def e_step(self, params: Params, **options: Any) -> tuple[Stats, Scalar]:
        def of_shard(data: Any, counted: Array) -> tuple[Stats, Scalar]:
            return Part(self.model, data, self.fixed, counted).e_step(params, **options)

        return moments.add_up(jax.vmap(of_shard)(self.shards, self.counted))


class Sharded(Executor):
    """Runs a fit on a mesh. Each process brings the rows of its own places on the data axis."""

    def __init__(self, model: Model, data: Any, fixed: Any, mesh: Mesh) -> None:
        self.mesh = mesh = _read_mesh(mesh)
        self.copies, self._shards = mesh.devices.shape
        # The places on the data axis of each process; those with the same hold the same rows.
        owners = np.vectorize(lambda device: device.process_index)(mesh.devices)
        self._places = [tuple(np.flatnonzero((owners == p).any(axis=0))) for p in np.unique(owners)]
        self._several = len(self._places) > 1
        self._own = self._places[jax.process_index() if self._several else 0]
        if sum(map(len, set(self._places))) != self._shards:
            raise ValueError("In mesh, two processes must share all their data shards or none.")
        if self._shards > 1 and not (model.additive or model.independent_rows):
            raise ValueError(
                f'A mesh with an axis "data" needs independent rows, which {type(model).__name__} '
                "does not declare (additive = True, or independent_rows = True). Shard only "
                '"restarts".'
            )
        if len(set(self._places)) == 1:
            super().__init__(*self._each(lambda: make_problem(model, data, fixed), keep=True)[0])
            self._piece = self.problem.data
        else:
            bound = parts.bind_to_all(
                model, self._each(lambda: model.summarize(data)), lambda: data
            )
            self._piece = self._each(lambda: bound.prepare(data), keep=True)[0]
            super().__init__(bound, self._inventory(bound).excerpt(bound, fixed))
            self.data_bytes = self._shards * self._rows * batches.size_of(self._like)
        if self._several:
            self.fingerprint()

    def open(self, job: Job) -> None:
        super().open(job)
        key = jax.random.key_data(job.key)
        self._constants = self._replicate((job.method, job.rule, key))
        self.problems = variants(self._spread(job.method))

    def main_program(self, block: Block) -> Program:
        static: dict[str, Any] = {"mesh": self.mesh, "generator": jax.random.key_impl(self.job.key)}
        return program(_advance, *self._arguments(block, block.load(), 1), **static)

    def advance(self, blocks: list[Block], ticks: int) -> None:
        for block in blocks:  # Collectives must come in one order, so there are no threads.
            super().advance([block], ticks)

    def score(self, params: list[Params]) -> list[np.ndarray]:
        score = jax.jit(loop.log_likelihoods, out_shardings=self._sharding())
        return [np.asarray(score(self.problems[True], self._replicate(block))) for block in params]

    def fingerprint(self) -> str:
        own = digest(self._piece)
        digests = processes.from_each(lambda: own) if self._several else [own]
        if len(set(zip(self._places, digests, strict=True))) > len(set(self._places)):
            raise DataError(
                'Processes at the same place on the axis "data" of mesh passed different rows. '
                'Pass each the same, or spread the processes along "data".'
            )
        return "".join(digests)

    def agree(self, compute: Callable[[], T]) -> T:
        if not self._several:
            return compute()
        first: Any = processes.from_each(lambda: compute() if self.leads else None)[0]
        return first

    @property
    def leads(self) -> bool:
        return not self._several or jax.process_index() == 0

    def _arguments(self, block: Block, runs: Run, ticks: int) -> tuple[Any, ...]:
        runs = self._put(runs, PartitionSpec("restarts"))
        return (
            self.problems[block.careful],
            *self._constants,
            runs,
            self._replicate(np.int32(ticks)),
        )

    def _each(self, compute: Callable[[], T], *, keep: bool = False) -> list[T]:
        """What ``compute`` gives for each set of rows, or with ``keep`` just for this process's."""
        if not self._several:
            return [compute()]
        if keep:
            kept: list[T] = []
            processes.from_each(lambda: kept.append(compute()))
            return kept
        by_place = dict(zip(self._places, processes.from_each(compute), strict=True))
        return [by_place[place] for place in sorted(by_place)]

    def _inventory(self, model: Model) -> Inventory:
        """Take stock of all the rows, and settle on one shape for the shards."""
        piece, random = to_host(self._piece), np.random.default_rng(self._own[0])
        each = self._each(lambda: Inventory.of(model, piece, random).thinned())
        whole = functools.reduce(Inventory.plus, each)
        sizes = zip(each, sorted(set(self._places)), strict=True)
        self._rows = max(-(-own.n_rows // len(places)) for own, places in sizes)
        self._like = whole.like
        return whole

    def _spread(self, method: Method) -> Problem:
        """The problem that the loop runs, with its arrays on the mesh."""
        model, problem = self.model, self.problem
        if self._shards == 1:
            return self._replicate(problem)
        excerpt = self._inventory(model).excerpt(model, problem.fixed)
        piece = parts.conform(model, to_host(self._piece), self._like)
        filled, counted = parts.fill(piece, len(self._own) * self._rows)
        if model.additive and not (method.needs_rows or method.by_batches or model.sampled):
            shards = jax.tree.map(
                lambda a: a.reshape(-1, self._rows, *a.shape[1:]), (filled, counted)
            )
            sample = self._replicate((excerpt.model, excerpt.data, excerpt.fixed, excerpt.total))
            return Summed(*sample, *self._shard(shards))
        # Otherwise the model's own code runs on the sharded rows.
        if (weighted := model.reweight(filled, counted)) is not None:
            data = self._shard(weighted)
        elif all(self._each(counted.all)):
            data = self._shard(filled)
        else:  # Without weights no row can be added, and uneven shards cannot be stored.
            data = self._replicate(batches.join(self._each(lambda: piece)))
        return self._replicate(Problem(problem.model, None, problem.fixed)).replace(data=data)

    def _sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*axes))

    def _put(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        """Host arrays that every process has whole, laid out on the mesh."""
        sharding = self._sharding(*spec)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), to_host(tree)
        )

    def _replicate(self, tree: PyTree) -> PyTree:
        return self._put(tree, PartitionSpec())

    def _shard(self, tree: PyTree) -> PyTree:
        """This process's rows as its part of arrays that are sharded along "data"."""

        def shard(local: np.ndarray) -> Array:
            size = len(local) // len(self._own)
            pieces = dict(zip(self._own, np.split(local, len(self._own)), strict=True))
            shape = (size * self._shards, *local.shape[1:])
            return jax.make_array_from_callback(
                shape,
                self._sharding("data"),
                lambda index: pieces[cast(Any, index)[0].start // size],
            )

        return jax.tree.map(shard, tree)


def _read_mesh(mesh: Any) -> Mesh:
    """The user's mesh with both axes, in order, and with sharding left to the compiler."""
    if not isinstance(mesh, Mesh) or not set(mesh.axis_names) <= set(AXES):
        found = getattr(mesh, "axis_names", mesh)
        raise ValueError(
            'mesh must be a jax.sharding.Mesh with an axis "restarts", an axis "data", or both, '
            f"not {found!r}."
        )
    order = [mesh.axis_names.index(axis) for axis in AXES if axis in mesh.axis_names]
    shape = [mesh.shape.get(axis, 1) for axis in AXES]
    if len({device.process_index for device in mesh.devices.flat}) not in (1, jax.process_count()):
        raise ValueError("mesh must hold devices of this process only, or of every process.")
    return Mesh(mesh.devices.transpose(order).reshape(shape), AXES)


def _advance(
    problem: Problem,
    method: Method,
    rule: Rule,
    key: Array,
    runs: Run,
    ticks: Array,
    *,
    mesh: Mesh,
    generator: Any,
) -> tuple[Run, Array]:
    """`loop.advance`, with a result that every process can read."""
    key = jax.random.wrap_key_data(key, impl=generator)
    result = loop.advance(problem, method, rule, key, runs, ticks, span=SPAN)
    spread = jax.lax.with_sharding_constraint(
        result, NamedSharding(mesh, PartitionSpec("restarts"))
    )
    return jax.lax.with_sharding_constraint(spread, NamedSharding(mesh, PartitionSpec()))
