"""The independent parts of some data, which the bootstrap resamples and cross-validation splits."""

from typing import Any

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.packing import PackedSequences
from emjax.core.model import Model


class Units:
    """The rows of prepared ``data``, or its whole sequences.

    Attributes:
        frequencies: how many observations each stands for.
    """

    def __init__(self, model: Model, data: Any) -> None:
        self.model: Any = model
        self.data = jax.device_get(data)
        weights: Any
        if isinstance(self.data, PackedSequences):
            weights = self.data.step_weights[self.data.starts]
        else:
            weights = np.ones(model.n_rows(self.data))
            self._weighted = model.reweight(self.data, weights) is not None
            given: Any = getattr(self.data, "weights", None)
            weights = given if np.shape(given) == weights.shape else weights
        weights = np.asarray(weights, float)
        # Weights that were scaled down, say to sum to 1, still stand for that many rows.
        self.frequencies: np.ndarray = weights * max(1, np.count_nonzero(weights) / weights.sum())

    @property
    def total(self) -> int:
        """The number of independent observations; 1 if the model does not say that it has more."""
        independent = self.model.independent_rows or self.model.additive
        return round(self.frequencies.sum()) if independent else 1

    def counted(self, counts: np.ndarray) -> Any:
        """The prepared data with these ``counts`` in place of the frequencies."""
        data = self.data
        factors = numerics.divide(counts, self.frequencies).astype(numerics.float_dtype())
        if isinstance(data, PackedSequences):
            sequence = data.starts.cumsum().reshape(data.starts.shape) - 1
            steps = data.steps.replace(weights=data.steps.weights * factors[sequence])
            return data.replace(steps=steps)
        if self._weighted:
            return self.model.reweight(data, factors)
        return self.model.take(data, np.arange(len(counts)).repeat(counts.astype(int)))

    def resample(self, generator: np.random.Generator) -> Any:
        """As many observations again, drawn with replacement."""
        shares = self.frequencies / self.frequencies.sum()
        return self.counted(generator.multinomial(self.total, shares))

    def folds(self, count: int, generator: np.random.Generator) -> list[tuple[Any, Any]]:
        """The data without, and with only, each of ``count`` random parts."""
        frequencies = self.frequencies
        if frequencies.max() > 1 and (frequencies % 1 == 0).all():
            parts = generator.multinomial(frequencies.astype(int), np.ones(count) / count).T
        else:
            # Absent rows go last, so that the others are dealt out evenly.
            order = np.lexsort([generator.random(len(frequencies)), frequencies == 0])
            parts = frequencies * (order.argsort() % count == np.arange(count)[:, None])
        return [(self.counted(frequencies - part), self.counted(part)) for part in parts]
