"""Resamples data for the bootstrap, and splits it for cross-validation.

Both work on sampling units: the rows, or the whole sequences or groups. They change the units'
weights where the model takes weights, so that every resample has the shape of the data and shares
its program.
"""

from typing import Protocol, Self, runtime_checkable

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.packing import Packed
from emjax.core.model import Model
from emjax.core.types import HostArray, PyTree


@runtime_checkable
class Sequential(Protocol):
    """Prepared data whose sampling units are sequences in time, whose ends can be held out.

    The data offers this and not the model, so that it also holds for a model that wraps a sequence
    model and passes on its `Model.prepare`, as `Variational` does.
    """

    def without_endings(self, n_parts: int) -> Self:
        """Leave out the last of ``n_parts`` equal parts of each sequence."""

    def unpack(self, lengths: np.ndarray) -> Rows:
        """Return the steps in the user's order, given the lengths in that order."""


class SamplingUnits:
    """The rows of a model's prepared data, or its whole sequences or groups.

    Attributes:
        data: the prepared data, on the host.
        frequencies: how many observations each unit stands for.
    """

    def __init__(self, model: Model, data: PyTree) -> None:
        self.model = model
        self.data = jax.device_get(data)
        weights = np.asarray(self._weights(), float)
        # Weights that were scaled down, say to sum to 1, are scaled back up to a mean of 1.
        self.frequencies: np.ndarray = weights * max(1, np.count_nonzero(weights) / weights.sum())

    @property
    def total(self) -> int:
        """The number of independent observations; 1 unless the model declares independent rows."""
        independent = self.model.independent_rows or self.model.additive
        return round(self.frequencies.sum()) if independent else 1

    def resample(self, generator: np.random.Generator) -> PyTree:
        """Draw as many observations as the data has, with replacement."""
        shares = self.frequencies / self.frequencies.sum()
        return self._with_counts(generator.multinomial(self.total, shares))

    def folds(self, count: int, generator: np.random.Generator) -> list[tuple[PyTree, PyTree]]:
        """Split the observations into ``count`` random folds.

        Returns:
            For each fold, the training data that lacks it and the test data that has only it.
        """
        frequencies = self.frequencies
        if frequencies.max() > 1 and (frequencies % 1 == 0).all():
            # A row of weight 5 is five observations, which may go to different folds.
            folds = generator.multinomial(frequencies.astype(int), np.ones(count) / count).T
        else:
            # Units of weight zero are sorted last, so that the others are dealt out evenly.
            order = np.lexsort([generator.random(len(frequencies)), frequencies == 0])
            folds = frequencies * (order.argsort() % count == np.arange(count)[:, None])
        return [(self._with_counts(frequencies - fold), self._with_counts(fold)) for fold in folds]

    def _weights(self) -> HostArray:
        if isinstance(self.data, Packed):
            return self.data.sequence_weights()
        ones = np.ones(self.model.n_rows(self.data))
        # Prepared data may be any pytree of the user's, with or without a field of this name.
        weights = getattr(self.data, "weights", ones)
        return weights if np.shape(weights) == ones.shape else ones

    def _with_counts(self, counts: np.ndarray) -> PyTree:
        """Return the prepared data in which each unit stands for ``counts`` observations."""
        factors = np.asarray(numerics.divide(counts, self.frequencies), numerics.float_dtype())
        if isinstance(self.data, Packed):
            return self.data.reweight_sequences(factors)
        if (reweighted := self.model.reweight(self.data, factors)) is not None:
            return reweighted
        # The model takes no weights, so rows are repeated instead.
        index = np.arange(len(counts)).repeat(counts.astype(int))
        return self.model.take(self.data, index)  # type: ignore[arg-type]
