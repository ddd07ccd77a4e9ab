"""Spreads restarts, rows or both over a mesh of devices, in one process or several.

The loop is the same as on one device. Its arguments are sharded, and XLA adds the communication.
"""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emjax.core.data.padding import fill
from emjax.core.errors import DataError
from emjax.core.method import Method
from emjax.core.model import Model
from emjax.core.numerics import moments
from emjax.core.problem import Problem, make_problem
from emjax.core.runtime.compilation import Program, program
from emjax.core.types import Array, DataLike, Params, PyTree, Scalar, Stats
from emjax.engine import batches, loop
from emjax.engine.batches import to_host
from emjax.engine.executors import pieces, processes
from emjax.engine.executors.local import MOST_STEPS, Executor, Placement, digest
from emjax.engine.executors.pieces import PartProblem, PiecesSummary, SubsampleProblem
from emjax.engine.loop import Run
from emjax.engine.options import Options
from emjax.engine.state import Block, Steps
from emjax.engine.stopping import Rule

T = TypeVar("T")

AXES = ("restarts", "data")


class ShardedProblem(SubsampleProblem):
    """An additive problem whose E-step runs on each shard by itself, and adds their statistics.

    Attributes:
        shards: the prepared data, with an axis of shards in front of that of rows.
        counted: which of those rows are real.
    """

    shards: Any
    counted: Array

    def e_step(self, params: Params, **options: Any) -> tuple[Stats, Scalar]:
        def of_shard(data: Any, counted: Array) -> tuple[Stats, Scalar]:
            return PartProblem(self.model, data, self.fixed, counted).e_step(params, **options)

        return moments.add_up(jax.vmap(of_shard)(self.shards, self.counted))


class MeshPlacement(Placement):
    """Data on a mesh. Each process brings the rows of its own places on the data axis."""

    def __init__(self, model: Model, data: DataLike, fixed: Params, mesh: Mesh) -> None:
        self.mesh = mesh = _read_mesh(mesh)
        self.copies, self._shards = mesh.devices.shape
        # The places on the data axis of each process; those with the same hold the same rows.
        owners = np.vectorize(lambda device: device.process_index)(mesh.devices)
        self._places = [tuple(np.flatnonzero((owners == p).any(axis=0))) for p in np.unique(owners)]
        self.several_processes = len(self._places) > 1
        self._own = self._places[jax.process_index() if self.several_processes else 0]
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
            bound = pieces.bind_to_all(
                model, self._each(lambda: model.summarize(data)), lambda: data
            )
            self._piece = self._each(lambda: bound.prepare(data), keep=True)[0]
            super().__init__(bound, self._summarise(bound).subsample(bound, fixed))
            self.data_bytes = self._shards * self._rows * batches.size_of(self._like)
        self.writes_files = not self.several_processes or jax.process_index() == 0
        if self.several_processes:
            self.fingerprint()  # Refuses processes that should hold the same rows, and do not.

    def executor(self, options: Options) -> Executor:
        return MeshExecutor(self, options, self._spread(options.method))

    def fingerprint(self) -> str:
        own = digest(self._piece)
        digests = processes.from_each(lambda: own) if self.several_processes else [own]
        if len(set(zip(self._places, digests, strict=True))) > len(set(self._places)):
            raise DataError(
                'Processes at the same place on the axis "data" of mesh passed different rows. '
                'Pass each the same, or spread the processes along "data".'
            )
        return "".join(digests)

    def agree(self, compute: Callable[[], T]) -> T:
        if not self.several_processes:
            return compute()
        first: Any = processes.from_each(lambda: compute() if self.writes_files else None)[0]
        return first

    def _each(self, compute: Callable[[], T], *, keep: bool = False) -> list[T]:
        """Call ``compute`` in every process, so that an error in one is raised in all.

        Returns its value for each distinct set of rows. With ``keep``, no value is sent, and the
        list holds only this process's own.
        """
        if not self.several_processes:
            return [compute()]
        if keep:
            kept: list[T] = []
            processes.from_each(lambda: kept.append(compute()))
            return kept
        by_place = dict(zip(self._places, processes.from_each(compute), strict=True))
        return [by_place[place] for place in sorted(by_place)]

    def _summarise(self, model: Model) -> PiecesSummary:
        """Count and sample all the rows. Also sets `_rows` and `_like`, the shape of a shard."""
        piece, random = to_host(self._piece), np.random.default_rng(self._own[0])
        each = self._each(lambda: PiecesSummary.of(model, piece, random).thinned())
        whole = functools.reduce(PiecesSummary.followed_by, each)
        sizes = zip(each, sorted(set(self._places)), strict=True)
        self._rows = max(-(-own.n_rows // len(places)) for own, places in sizes)
        self._like = whole.like
        return whole

    def _spread(self, method: Method) -> Problem:
        """The problem that the loop runs, with its arrays on the mesh."""
        model, problem = self.model, self.problem
        if self._shards == 1:
            return self.replicate(problem)
        subsample = self._summarise(model).subsample(model, problem.fixed)
        piece = pieces.conform(model, to_host(self._piece), self._like)
        filled, counted = fill(piece, len(self._own) * self._rows)
        if model.additive and not (method.needs_rows or method.by_batches or model.sampled):
            shards = jax.tree.map(
                lambda a: a.reshape(-1, self._rows, *a.shape[1:]), (filled, counted)
            )
            sample = self.replicate(
                (subsample.model, subsample.data, subsample.fixed, subsample.total)
            )
            return ShardedProblem(*sample, *self._shard(shards))
        # Otherwise the model's own code runs on the sharded rows.
        if (weighted := model.reweight(filled, counted)) is not None:
            data = self._shard(weighted)
        elif all(self._each(counted.all)):
            data = self._shard(filled)
        else:  # Without weights no row can be added, and uneven shards cannot be stored.
            data = self.replicate(batches.join(self._each(lambda: piece)))
        return self.replicate(Problem(problem.model, None, problem.fixed)).replace(data=data)

    def _sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*axes))

    def replicate(self, tree: PyTree) -> PyTree:
        """Host arrays that every process has, copied to every device."""
        sharding = self._sharding()
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), to_host(tree)
        )

    def _shard(self, tree: PyTree) -> PyTree:
        """This process's rows as its part of arrays that are sharded along "data"."""

        def shard(local: np.ndarray) -> Array:
            size = len(local) // len(self._own)
            by_place = dict(zip(self._own, np.split(local, len(self._own)), strict=True))
            shape = (size * self._shards, *local.shape[1:])
            return jax.make_array_from_callback(
                shape,
                self._sharding("data"),
                lambda index: by_place[cast(Any, index)[0].start // size],
            )

        return jax.tree.map(shard, tree)


class MeshExecutor(Executor):
    """Steps blocks of restarts that are spread along the mesh's axis "restarts"."""

    def __init__(self, placement: MeshPlacement, options: Options, problem: Problem) -> None:
        super().__init__(placement, options, problem)
        self._placement = placement
        self._known_to_fit: set[Program] = set()
        key = jax.random.key_data(options.key)
        self._constants = placement.replicate((options.method, options.rule, key))

    def step_program(self, block: Block) -> Program:
        mesh, generator = self._placement.mesh, jax.random.key_impl(self.options.key)
        return program(_advance, *self._arguments(block, 1), mesh=mesh, generator=generator)

    def advance(self, blocks: list[Block], n_steps: int, report: Callable[[Steps], None]) -> None:
        # The scheduler retries with smaller blocks if memory runs out. All processes must do so.
        with processes.together() if self._placement.several_processes else nullcontext():
            for block in blocks:  # Devices must communicate in one order, so blocks take turns.
                super().advance([block], n_steps, report)

    def log_likelihoods(self, params: list[Params]) -> list[np.ndarray]:
        found = []
        for block in params:
            arguments = self.stable_problem, self._placement.replicate(block)
            compiled = program(_log_likelihoods, *arguments, mesh=self._placement.mesh)
            found.append(np.asarray(self._call(compiled, arguments)))
        return found

    def _call(self, compiled: Program, arguments: tuple[PyTree, ...]) -> PyTree:
        if not self._placement.several_processes:
            return compiled(*arguments)
        # Once a program has begun, the other processes cannot be told of a failure. So compile it
        # and try out its memory first.
        if compiled not in self._known_to_fit:
            for device in self._placement.mesh.local_devices:
                _try_to_allocate(compiled.working_memory, device)
            self._known_to_fit.add(compiled)
        return processes.run_collectively(lambda: compiled(*arguments))

    def _arguments(self, block: Block, n_steps: int) -> tuple[PyTree, ...]:
        on_mesh = isinstance(block.runs.status, jax.Array)
        runs = block.runs if on_mesh else self._placement.replicate(block.runs)
        count = self._placement.replicate(np.int32(n_steps))
        return self._problem(block), *self._constants, runs, count


def _read_mesh(mesh: object) -> Mesh:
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
    n_steps: Array,
    *,
    mesh: Mesh,
    generator: str,
) -> tuple[Run, Array]:
    """`loop.advance`, between states that every device has whole, so that any process can read."""
    key = jax.random.wrap_key_data(key, impl=generator)
    by_restart = NamedSharding(mesh, PartitionSpec("restarts"))
    runs = jax.lax.with_sharding_constraint(runs, by_restart)
    result = loop.advance(problem, method, rule, key, runs, n_steps, span=MOST_STEPS)
    spread = jax.lax.with_sharding_constraint(result, by_restart)
    return jax.lax.with_sharding_constraint(spread, NamedSharding(mesh, PartitionSpec()))


def _log_likelihoods(problem: Problem, params: Params, *, mesh: Mesh) -> Array:
    """`loop.log_likelihoods`, with a result that every process can read."""
    found = loop.log_likelihoods(problem, params)
    return jax.lax.with_sharding_constraint(found, NamedSharding(mesh, PartitionSpec()))


def _try_to_allocate(size: int, device: jax.Device) -> None:
    """Raise XLA's error if ``device`` lacks ``size`` bytes. They are freed again at once."""
    with jax.default_device(device):
        jnp.zeros((-(-size // 2**20), 2**20), np.uint8).block_until_ready()
