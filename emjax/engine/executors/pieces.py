"""Prepared data that arrives in pieces, from a stream's batches or from several processes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows, to_device
from emjax.core.errors import DataError
from emjax.core.model import Model
from emjax.core.module import Module, attributes
from emjax.core.numerics import moments
from emjax.core.problem import Problem, make_bound_problem
from emjax.core.protocols import binds_by_summary
from emjax.core.types import Array, Fixed, Params, PyTree, Scalar, Stats
from emjax.engine import batches

_SAMPLE_ROWS = 2**16
_SAMPLE_BYTES = 2**24


class PartProblem(Problem):
    """The problem of some of the rows.

    Every part of a fit has one size, so that one program serves them all. A part with fewer rows
    is filled up with repeats that do not count.

    Attributes:
        counted: ``(n,)``, 1 for the real rows and 0 for the repeats.
    """

    counted: Array

    def e_step(self, params: Params, **options: Any) -> tuple[Stats, Scalar]:
        if (weighted := self.model.reweight(self.data, self.counted)) is not None:
            return Problem(self.model, weighted, self.fixed).e_step(params, **options)

        # This model takes no weights. Its rows are independent, so each gets an E-step of its own.
        def of_row(row: Any) -> tuple[Stats, Scalar]:
            return Problem(self.model, row, self.fixed).e_step(params, **options)

        stats, log_likelihoods = jax.vmap(of_row)(self._single_rows())
        if self.model.additive:
            stats = jax.tree.map(self._total, stats)
        return stats, self._total(log_likelihoods)

    def likelihood_q(self, params: Params, stats: Stats) -> Scalar:
        """These rows' share of Q, without the prior."""
        if (weighted := self.model.reweight(self.data, self.counted)) is not None:
            return self.model.q(params, stats, weighted)
        return self._total(jax.vmap(self.model.q, (None, 0, 0))(params, stats, self._single_rows()))

    def _single_rows(self) -> Any:
        return jax.tree.map(lambda leaf: leaf[:, None], self.data)

    def _total(self, values: Array) -> Array:
        return numerics.einsum("n,n...->...", self.counted, values)


class SubsampleProblem(Problem):
    """A problem whose data is a sample that stands in for ``total`` observations."""

    total: Scalar

    def n_observations(self) -> Scalar:
        return self.total


class PiecesSummary(NamedTuple):
    """What is kept of the pieces of prepared data that have been read: their size and a sample.

    Attributes:
        n_rows: how many rows, or sequences, they have.
        n_observations: their sample size.
        like: the shapes of one row, wide enough for them all.
        sample: rows drawn evenly from all of them, in order, as pieces.
        ranks: a random number for each row of the sample. The sample consists of the rows with the
            lowest numbers, which makes it uniform however many pieces follow.
    """

    n_rows: int
    n_observations: float
    like: PyTree
    sample: list[PyTree]
    ranks: np.ndarray

    @classmethod
    def of(cls, model: Model, piece: PyTree, random: np.random.Generator) -> "PiecesSummary":
        """The summary of one piece of prepared host data."""
        n, like = model.n_rows(piece), batches.entry_shapes(piece)
        return cls(n, float(model.n_observations(piece)), like, [piece], random.random(n))

    def followed_by(self, other: "PiecesSummary") -> "PiecesSummary":
        """The summary of these pieces followed by others."""
        other = other.below(self.ranks.max()) if len(self.ranks) >= self.size else other
        both = PiecesSummary(
            self.n_rows + other.n_rows,
            self.n_observations + other.n_observations,
            _wide_enough(self.like, other.like),
            self.sample + other.sample,
            np.concatenate([self.ranks, other.ranks]),
        )
        # Thinning copies the sample, so it waits until there is much to drop.
        return both.thinned() if len(both.ranks) > 2 * both.size else both

    @property
    def size(self) -> int:
        """How many rows the sample should have."""
        return min(_SAMPLE_ROWS, max(_SAMPLE_BYTES // batches.size_of(self.like), 1))

    def thinned(self) -> "PiecesSummary":
        """With the sample cut down to its size, which keeps the rows of the lowest ranks."""
        if len(self.ranks) <= self.size:
            return self
        return self.below(np.partition(self.ranks, self.size - 1)[self.size - 1])

    def below(self, rank: float) -> "PiecesSummary":
        """With only the rows of the sample up to ``rank``."""
        kept = self.ranks <= rank
        masks = np.split(kept, np.cumsum([batches.length(piece) for piece in self.sample])[:-1])
        sample = [batches.gather(p, m) for p, m in zip(self.sample, masks, strict=True) if m.any()]
        return self._replace(sample=sample, ranks=self.ranks[kept])

    def subsample(self, model: Model, fixed: Fixed | None) -> SubsampleProblem:
        """The problem of the sample, weighted up to the whole where the model takes weights."""
        data = batches.join([conform(model, piece, self.like) for piece in self.thinned().sample])
        n = batches.length(data)
        factors = np.full(n, self.n_rows / n, numerics.float_dtype())
        weighted = model.reweight(data, factors)
        problem = make_bound_problem(
            model, to_device(data if weighted is None else weighted), fixed
        )
        return SubsampleProblem(
            problem.model, problem.data, problem.fixed, to_device(self.n_observations)
        )


def bind_to_all(model: Model, summaries: Sequence[Stats], first: Callable[[], Any]) -> Model:
    """Bind ``model`` to all the pieces, given their ``summaries``. ``first`` reads one piece."""
    if not binds_by_summary(model):
        return model.bind(first())  # The model has no summary to add up, so one piece has to do.
    total = summaries[0]
    for summary in summaries[1:]:
        total = add_summaries(total, summary)
    return model.adapt(total)


def add_summaries(a: Stats, b: Stats) -> Stats:
    """The summary of two pieces of data together."""
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(summary)] for summary in (a, b)]
    try:
        return moments.add(a, b)
    except ValueError as error:
        raise DataError(
            f"The pieces of the data do not fit together ({error}); their summaries have the "
            f"shapes {shapes[0]} and {shapes[1]}. Give each the same columns."
        ) from None


def conform(model: Model, piece: PyTree, like: PyTree) -> PyTree:
    """Pad a piece of prepared host data to the structure and row shapes of ``like``."""
    piece = jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(piece))
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape), leaf.dtype), like)
    piece = model.widen(piece, rows)
    found, expected = ([a.shape[1:] for a in jax.tree.leaves(tree)] for tree in (piece, rows))
    if found != expected:
        raise DataError(
            f"A piece of the data has rows of shapes {found}, and another has {expected}. "
            "Give each the same columns."
        )
    return jax.tree.map(lambda leaf, row: leaf.astype(row.dtype, copy=False), piece, rows)


def _wide_enough(a: PyTree, b: PyTree) -> PyTree:
    """Shapes that hold the rows of both pieces, and allow missing cells if either does."""

    def incomplete(tree: PyTree) -> bool:
        # A `Module` flattens whatever it holds, so a walk would not meet the rows inside one.
        nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Rows | Module))
        within = (incomplete(attributes(node)) for node in nodes if isinstance(node, Module))
        return any(within) or any(node.missing for node in nodes if isinstance(node, Rows))

    ours, theirs = jax.tree.leaves(a), jax.tree.leaves(b)
    if [leaf.ndim for leaf in ours] != [leaf.ndim for leaf in theirs]:
        raise DataError(
            "The pieces of the data differ in what they hold. If one has weights, labels or "
            "covariates, all need them."
        )
    leaves = [
        jax.ShapeDtypeStruct(tuple(map(max, x.shape, y.shape)), jnp.result_type(x.dtype, y.dtype))
        for x, y in zip(ours, theirs, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(a if incomplete(a) else b), leaves)
