"""The bootstrap: refits to resampled or simulated data, with their components matched up."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax.analysis import simulation
from emjax.analysis.resampling import SamplingUnits, Sequential
from emjax.core import numerics, parameters
from emjax.core.data.containers import as_data
from emjax.core.errors import warn, whole_number
from emjax.core.model import Model, read_key, read_params
from emjax.core.problem import Problem, make_problem_for_same_columns
from emjax.core.protocols import Permutable, Sampleable
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.status import MEANING, Status
from emjax.core.types import Array, DataLike, HostArray, KeyLike, Params, PyTree
from emjax.engine import batches
from emjax.engine.options import read_options
from emjax.engine.replicates import Refitter

# Resampling fewer sequences than this gives too few distinct replicates, so they are simulated.
_ENOUGH_SEQUENCES = 20

#: A function that draws one replicate of the prepared data.
Replicator = Callable[[np.random.Generator], PyTree]


@entry_point
def bootstrap(
    model: Model,
    params: Params,
    data: DataLike,
    *,
    n: int = 200,
    key: KeyLike = 0,
    fixed: Mapping[str, Any] | None = None,
) -> Params:
    """Estimate the sampling distribution of a fit, by refitting to ``n`` replicates of the data.

    If the model has independent rows, or twenty sequences or more, a replicate draws them with
    replacement. Otherwise it is simulated by the model's ``sample``, with the data's lengths,
    covariates and missing values. Every refit starts from ``params``, and its components are
    relabelled to match those of ``params``.

    Args:
        model: the model, such as ``result.model``.
        params: the fit, such as ``result.params``.
        data: the data of the fit.
        n: how many replicates.
        key: an int or a JAX key. Replicate ``i`` depends only on ``key`` and ``i``.
        fixed: the parameters that the fit had fixed.

    Returns:
        The refits, like ``params`` with a leading axis ``n``. A refit that collapsed or failed is
        NaN, with a warning.

    Example:
        >>> import emjax as em
        >>> x = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), x)
        >>> refits = em.bootstrap(result.model, result.params, x, n=100)
        >>> refits["mean"].shape
        (100, 2, 2)
        >>> round(float(refits["weights"][:, 0].std()), 2)
        0.03

    References:
        Efron (1979). Bootstrap methods: another look at the jackknife. Annals of Statistics.
    """
    n = whole_number("n", n)
    key = read_key(key)
    bound, problem = make_problem_for_same_columns(model, data, fixed)
    params = read_params(problem.model, params, problem.data)
    options = read_options(bound, problem, key=key, restarts=1, init=params)
    params = parameters.impose(params, problem.fixed, bound.constraints)
    params = parameters.padding_to_zero(params, bound.constraints)
    replicate = _replicator(bound, params, data, problem.data)

    refitter = Refitter(options, n)
    found = []
    for numbers in batches.cut(np.arange(n), refitter.batch_size):
        results = refitter.fit([replicate(simulation.generator_for(key, i)) for i in numbers])
        found += [(result.params, result.status) for result in results]
    refits, status = jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    # Fixed values already tell the components apart.
    if isinstance(bound, Permutable) and not problem.fixed:
        refits = _match_components(problem, params, refits)
    failed = ~np.isin(status, [Status.CONVERGED, Status.MAX_ITER])
    _warn_unless_converged(status, any_failed=bool(failed.any()))
    # The transposes let ``failed`` broadcast along the leading axis.
    return jax.device_put(jax.tree.map(lambda leaf: np.where(failed, np.nan, leaf.T).T, refits))


def _warn_unless_converged(status: np.ndarray, *, any_failed: bool) -> None:
    """Issue one warning that counts the refits that did not converge, by their status."""
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    if not len(codes):
        return
    endings = [f"{count} {MEANING[Status(c)]}" for c, count in zip(codes, counts, strict=True)]
    message = f"Of {len(status)} bootstrap refits, {'; '.join(endings)}."
    if any_failed:
        message += " Those that failed are NaN: summarise with np.nanstd or np.nanquantile."
    warn(message)


def _replicator(model: Model, params: Params, data: DataLike, prepared: PyTree) -> Replicator:
    """Choose between resampling the data and simulating it."""
    units = SamplingUnits(model, prepared)
    can_simulate_sequences = isinstance(prepared, Sequential) and isinstance(model, Sampleable)
    if units.total >= (_ENOUGH_SEQUENCES if can_simulate_sequences else 2):
        return units.resample
    return _simulator(model, params, data, units.data)


def _simulator(model: Model, params: Params, data: DataLike, prepared: PyTree) -> Replicator:
    """Simulate replicates with the lengths, covariates and missing values of the data."""
    if not isinstance(model, Sampleable):
        raise ValueError(
            f"To bootstrap, {type(model).__name__} must either define sample(params, key, n), or "
            "set independent_rows = True and be given several rows."
        )
    if as_data(data).labels is not None:
        raise ValueError(
            "The data has too few independent parts to resample, and labels cannot be "
            "simulated. Use em.standard_errors."
        )
    counts = simulation.frequencies(model, data, prepared)
    if counts is not None and not (counts % 1).any():
        data = simulation.repeated(model, data, prepared, counts)
        prepared = model.prepare(data)
    simulator = simulation.Simulator(model, data, prepared)

    def simulate(generator: np.random.Generator) -> PyTree:
        simulated = model.prepare(simulator.draw(params, generator))
        return simulation.with_missing_values(simulated, prepared)

    return simulate


def _match_components(problem: Problem, params: Params, refits: Params) -> Params:
    """Relabel each refit, so that each component explains the same rows as in ``params``."""
    from scipy.optimize import linear_sum_assignment  # Imported late, since it is slow to import.

    overlaps = np.nan_to_num(jax.device_get(_overlaps(problem, params, refits)))
    orders = np.array([linear_sum_assignment(overlap, maximize=True)[1] for overlap in overlaps])
    return jax.device_get(_permute(cast(Permutable, problem.model), refits, orders))


@jit
def _overlaps(problem: Problem, params: Params, refits: Params) -> Array:
    """Count the rows that component i of ``params`` shares with component j of each refit."""
    model = cast(Permutable, problem.model)

    def posterior(params: Params) -> Array:
        found = model.posterior(params, problem.data)
        return found.reshape(-1, found.shape[-1])

    reference = posterior(params).T
    return jax.lax.map(lambda refit: numerics.matmul(reference, posterior(refit)), refits)


@jit
def _permute(model: Permutable, refits: Params, orders: HostArray) -> Params:
    return jax.vmap(model.permute)(refits, jnp.asarray(orders))
