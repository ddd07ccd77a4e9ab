"""Emission tomography."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from emjax import constraints
from emjax.core import numerics, parameters
from emjax.core.data.containers import as_data, read_rows, to_device
from emjax.core.data.table import Table, read_array
from emjax.core.errors import DataError, whole_number
from emjax.core.model import Model, read_key
from emjax.core.module import Module
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.common.arguments import read_shaped, refuse_extras
from emjax.models.tomography.systems import read_system


class Scan(Module):
    """Prepared data: ``n`` of the ``n_views`` views, each of ``b`` detectors.

    Attributes:
        counts: ``(n, b)``, with NaN for a dead detector.
        background: ``(n, b)``.
        peaks: ``(n, b)``, the log probability of each count under a rate equal to it.
        views: ``(n,)``, which ones these are.
        weights: ``(n,)``.
    """

    counts: Array
    background: Array
    peaks: Array
    views: Array
    weights: Array
    n_views: int

    @property
    def exposure(self) -> Array:
        """How many times each detector counts, ``(n, b)``."""
        return jnp.where(jnp.isnan(self.counts), 0, self.weights[:, None])


class Emissions(NamedTuple):
    """The counts that each pixel is expected to have caused, and how well it is seen."""

    counts: Array
    sensitivity: Array


class Tomography(Model):
    """Counts ~ Poisson(system(image) + background), with an image that is nowhere negative.

    EM for this model is MLEM (Shepp and Vardi), and for a blur it is Richardson–Lucy
    deconvolution. With A the system, the E-step shares each count y among the pixels,

        N = image × Aᵀ(y / (A image + background)),    Q = Σ (N log image - image × Aᵀ1),

    and the M-step sets image = N / Aᵀ1. The one parameter is ``image``.

    The data is the counts, with one row a view; `OrderedSubsets` divides those rows. NaN marks a
    dead detector. Counts need not be whole, since corrected ones seldom are.

    Args:
        system: a dense, SciPy sparse or JAX sparse matrix ``(detectors, pixels)``, a
            `ParallelBeam`, or a linear JAX function of the image. No entry may be negative.
        shape: the image's.
        background: the known expected counts that do not come from the image: a number, or an
            array that broadcasts to the counts.
    """

    additive = True
    constraints = {"image": constraints.positive}
    default_restarts = 1

    def __init__(self, system: Any, shape: Any, background: Any = 0.0) -> None:
        self.shape = tuple(whole_number("shape", size) for size in np.atleast_1d(shape).tolist())
        self.system = read_system(system, self.shape)
        self.background = rates = read_array(
            0.0 if background is None else background, "background"
        )
        if not numerics.is_traced(rates) and (
            rates.dtype == object or not (np.isfinite(rates) & (rates >= 0)).all()
        ):
            raise ValueError("background must be finite expected counts of zero or more.")

    def init(self, key: Key, data: Any) -> Params:
        """The flat image that explains the total count."""
        scan = self.prepare(data)
        _, back_project = jax.vjp(lambda image: self._project(image, scan), jnp.ones(self.shape))
        sensitivity = back_project(scan.exposure)[0]
        total = (scan.exposure * jnp.nan_to_num(scan.counts)).sum()
        return {"image": jnp.where(sensitivity > 0, numerics.divide(total, sensitivity.sum()), 0)}

    def e_step(self, params: Params, data: Any) -> tuple[Emissions, Scalar]:
        scan, image = self.prepare(data), params["image"]
        counts, exposure = jnp.nan_to_num(scan.counts), scan.exposure
        projection, back_project = jax.vjp(lambda image: self._project(image, scan), image)
        # A convolution by FFT leaves rounding of either sign where the result should be zero.
        rates = _at_least_zero(projection) + scan.background
        ratios = jnp.stack([exposure * numerics.divide(counts, rates), exposure])
        gain, sensitivity = _at_least_zero(jax.vmap(back_project)(ratios)[0])
        log_likelihood = numerics.weigh(exposure, scan.peaks - _divergence(counts, rates)).sum()
        return Emissions(image * gain, sensitivity), log_likelihood

    def q(self, params: Params, stats: Emissions, data: Any) -> Scalar:
        image = params["image"]
        emitted = numerics.weigh(stats.counts, numerics.safe_log(image))
        return (emitted - stats.sensitivity * image).sum()

    def m_step(
        self, params: Params, stats: Emissions, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        image = numerics.divide(stats.counts, stats.sensitivity, params["image"])
        return parameters.impose({"image": image}, fixed, self.constraints)

    # Using a fit.

    def predict(self, params: Params, data: Any = None) -> Array:
        """The expected counts, shaped like ``data`` or else as the system gives them."""
        image = read_shaped(params, {"image": self.shape})["image"]
        shape = self._detectors() if data is None else self._read_counts(data).shape
        return _at_least_zero(self.system(image)).reshape(shape) + to_device(
            self._background(shape)
        )

    def impute(self, params: Params, data: Any) -> Array:
        """The counts, with those of dead detectors replaced by their expectation."""
        counts = to_device(self._read_counts(data))
        return jnp.where(jnp.isnan(counts), self.predict(params, data), counts)

    def sample(
        self,
        params: Params,
        key: Any,
        n: int | None = None,
        *,
        covariates: Any = None,
        lengths: Any = None,
    ) -> Array:
        """The random counts of one scan. ``n``, if given, is its number of rows."""
        refuse_extras(self, covariates=covariates, lengths=lengths)
        rates = self.predict(params)
        if n is not None and n != len(rates):
            if rates.ndim > 1 or rates.size % whole_number("n", n):
                raise ValueError(f"n is {n}, but a scan has shape {rates.shape}. Leave n out.")
            rates = rates.reshape(n, -1)
        return jax.random.poisson(read_key(key), rates)

    # Hooks.

    def prepare(self, data: Any) -> Scan:
        if isinstance(data, Scan):
            return data
        counts = self._read_counts(data)
        if len(self._detectors()) > 1:
            counts = counts.reshape(self._detectors())
        shape, rows = counts.shape, read_rows(as_data(data), len(counts))
        if rows.covariates is not None:
            raise DataError("Tomography takes no covariates.")
        counts, background = (a.reshape(shape[0], -1) for a in (counts, self._background(shape)))
        counts, views = to_device((counts, np.arange(shape[0], dtype=np.int32)))
        return to_device(Scan(counts, background, _peaks(counts), views, rows.weights, shape[0]))

    def bind(self, data: Any) -> "Tomography":
        """The model itself, once it is clear that some image can explain the counts."""
        scan = self.prepare(data)
        if numerics.is_traced((self, scan)):
            return self
        reach = _flat_rates(self, scan)
        if not numerics.is_traced(reach):
            counts, weights = np.asarray(scan.counts), np.asarray(scan.weights)
            if np.isnan(counts).all():
                raise DataError("data has no observed count.")
            Table(counts, None, "data").refuse(
                (counts > 0) & (np.asarray(reach) <= 0) & (weights[:, None] > 0),
                "zero, since that detector sees no pixel. Give a background, or mark it with NaN",
            )
        return self

    def divisible(self, shape: tuple[int, ...]) -> bool:
        """Never: a batch of counts would not say which of the system's views it holds."""
        return False

    def reweight(self, data: Scan, factors: Array) -> Scan:
        return data.replace(weights=data.weights * factors)

    def n_observations(self, data: Scan) -> Scalar:
        return data.exposure.sum()

    def rounding(self, params: Params, data: Scan) -> Scalar:
        # A relative error in a rate moves its term by that times the residual, about √count.
        return 4 * numerics.epsilon() * jnp.sqrt(jnp.nansum(data.exposure * data.counts))

    def _project(self, image: Array, scan: Scan) -> Array:
        return self.system.project(image, scan.views, scan.n_views).astype(image.dtype)

    def _detectors(self) -> tuple[int, ...]:
        """The shape in which the system gives its counts, or the background if that has more."""
        image = jax.ShapeDtypeStruct(self.shape, numerics.float_dtype())
        shape = _apply.eval_shape(self.system, image).shape
        return self.background.shape if len(shape) == 1 < self.background.ndim else shape

    def _background(self, shape: tuple[int, ...]) -> Any:
        background = self.background
        if background.size == math.prod(shape) and 1 in (background.ndim, len(shape)):
            return background.reshape(shape)
        try:
            return numerics.namespace(background).broadcast_to(background, shape)
        except ValueError:
            raise DataError(
                f"background has shape {background.shape}; expected one that broadcasts to that of "
                f"the counts, {shape}."
            ) from None

    def _read_counts(self, data: Any) -> Any:
        """The validated counts. If either they or the system's are flat, only sizes must match."""
        counts, expected = read_array(as_data(data).values, "data"), self._detectors()
        is_flat = counts.size in counts.shape[:1] or len(expected) == 1
        if counts.shape != expected and not (is_flat and counts.size == math.prod(expected)):
            hint = " Rows are views: transpose it." if counts.shape[::-1] == expected else ""
            raise DataError(
                f"data has shape {counts.shape}, but the system gives {expected}.{hint}"
            )
        table = Table(counts.reshape(len(counts), -1), None, "data")
        table.refuse(table.numeric() < 0, "a count of zero or more")
        return counts


def _at_least_zero(values: Array) -> Array:
    return jnp.where(values < 0, 0, values)


def _divergence(counts: Array, rates: Array) -> Array:
    """y log(y / rate) - y + rate, written so that large counts lose no digits."""
    excess = numerics.divide(rates - counts, counts)
    near = abs(excess) < 0.5
    far = numerics.safe_log(numerics.divide(rates, counts, 1.0))
    return rates - counts - counts * jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), far)


@jax.jit
def _peaks(counts: Array) -> Array:
    """y log y - y - log y!, by Stirling's series where the terms would cancel."""
    y, threshold = jnp.nan_to_num(counts), 5 if counts.dtype == jnp.float32 else 50
    large, small = jnp.maximum(y, threshold), jnp.where(y > threshold, 1, y)
    series = (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    direct = numerics.weigh(small, numerics.safe_log(small)) - small - gammaln(small + 1)
    return jnp.where(y > threshold, -jnp.log(2 * jnp.pi * large) / 2 - series, direct)


@jax.jit
def _apply(system: Any, image: Array) -> Array:
    return system(image)


@jax.jit
def _flat_rates(model: Tomography, scan: Scan) -> Array:
    return model._project(jnp.ones(model.shape), scan) + scan.background
