"""The sampling distribution of a fit, from refits to other data like its own."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax.analysis.resampling import SamplingUnits, Sequential
from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, as_data
from emjax.core.data.sequences import read_sequences
from emjax.core.errors import warn, whole_number
from emjax.core.method import Method
from emjax.core.model import Model, read_key, read_params
from emjax.core.problem import Problem, make_problem_for_same_columns
from emjax.core.protocols import Permutable, Sampleable
from emjax.core.status import MEANING, Status
from emjax.core.types import Array, Key, Params
from emjax.engine import loop
from emjax.engine.finalize import judge
from emjax.engine.options import read_job
from emjax.engine.stopping import Rule

# Fewer sequences than this are too few to resample.
_ENOUGH_SEQUENCES = 20
# Refits run together until their data holds this many numbers.
_BATCH_NUMBERS = 2**23


def bootstrap(
    model: Model, params: Params, data: Any, *, n: int = 200, key: Any = 0, fixed: Any = None
) -> Params:
    """Refit ``model`` to ``n`` replicates of ``data``, in one batch and starting from ``params``.

    Where the model has independent rows, or twenty sequences or more, a replicate draws them with
    replacement. Otherwise it is simulated by the model's ``sample``, with the data's lengths,
    covariates and gaps. Components are matched to those of ``params``.

    Args:
        model: the model, such as ``result.model``.
        params: the fit, such as ``result.params``.
        data: the data of the fit.
        n: how many replicates.
        key: an int or a JAX key. Replicate ``i`` depends only on ``key`` and ``i``.
        fixed: the parameters that the fit held.

    Returns:
        The refits, like ``params`` with a leading axis ``n``. One that collapsed or failed is NaN,
        with a warning.
    """
    n, key = whole_number("n", n), read_key(key)
    bound, problem = make_problem_for_same_columns(model, data, fixed)
    params = read_params(problem.model, params, problem.data)
    job = read_job(bound, problem, init=params)
    params = parameters.impose(params, problem.fixed, bound.constraints)
    params = parameters.padding_to_zero(params, bound.constraints)
    replicate = _replicator(bound, params, data, problem.data)
    seed = np.asarray(jax.random.key_data(key)).tolist()

    numbers = sum(leaf.size for leaf in jax.tree.leaves(problem.data))
    batches = -(-n // max(_BATCH_NUMBERS // numbers, 1))
    found = []
    # The last batch is filled up with spare replicates, so that all share one program.
    for indices in np.arange(batches * -(-n // batches)).reshape(batches, -1):
        datasets = _stack([replicate(np.random.default_rng([*seed, i])) for i in indices])
        found.append(_refit(problem, job.method, job.rule, key, params, datasets))
    refits, status = jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *found)

    if isinstance(bound, Permutable) and not problem.fixed:
        refits = _align(problem, params, refits)
    failed = ~np.isin(status, [Status.CONVERGED, Status.MAX_ITER])
    if (status != Status.CONVERGED).any():
        endings = zip(
            *np.unique(status[status != Status.CONVERGED], return_counts=True), strict=True
        )
        told = "; ".join(f"{count} {MEANING[Status(ending)]}" for ending, count in endings)
        advice = " Those that failed are NaN: summarise with np.nanstd or np.nanquantile."
        warn(f"Of {n} bootstrap refits, {told}.{advice * bool(failed.any())}")
    return jax.device_put(jax.tree.map(lambda a: np.where(failed, np.nan, a.T).T, refits))


def _replicator(
    model: Any, params: Params, data: Any, prepared: Any
) -> Callable[[np.random.Generator], Any]:
    """A function that draws one replicate of the prepared data."""
    units, can_sample = SamplingUnits(model, prepared), isinstance(model, Sampleable)
    sequential = isinstance(prepared, Sequential)
    if units.total >= (_ENOUGH_SEQUENCES if sequential and can_sample else 2):
        return units.resample
    if not can_sample:
        raise ValueError(
            f"To bootstrap, {type(model).__name__} must either define sample(params, key, n), or "
            "set independent_rows = True and be given several rows."
        )
    rows: Data
    if sequential:
        given = data.replace(covariates=None) if isinstance(data, Data) else data
        sequences = read_sequences(given, n_labels=np.iinfo(np.int32).max)
        rows, size = sequences.rows, sequences.table.shape[0]
        # The prepared covariates are in the model's order of columns, as the given ones may not be.
        steps = units.data.unpack(sequences.lengths)
        extras = {"covariates": steps.covariates, "lengths": sequences.lengths}
        gaps = np.isnan(steps.values)
    else:
        rows, size = as_data(units.data), model.n_rows(prepared)
        extras = {"covariates": rows.covariates, "lengths": rows.lengths}
        gaps = np.isnan(rows.values) if isinstance(rows.values, np.ndarray) else np.array(False)
    if rows.labels is not None:
        raise ValueError(
            "The data has too few independent parts to resample, and labels cannot be "
            "simulated. Use em.standard_errors."
        )
    extras = {name: value for name, value in extras.items() if value is not None}
    weights = as_data(data).weights

    def simulate(generator: np.random.Generator) -> Any:
        key = jax.random.key(generator.integers(2**31))
        values = model.sample(params, key, size, **extras)
        if gaps.any():
            values = np.ma.masked_array(np.reshape(values, gaps.shape), gaps)
        wrap = extras or weights is not None or isinstance(data, Data)
        return model.prepare(Data(values, weights=weights, **extras) if wrap else values)

    return simulate


def _stack(datasets: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *datasets)


@jax.jit
def _refit(
    problem: Problem, method: Method, rule: Rule, key: Key, params: Params, datasets: Any
) -> tuple[Params, Array]:
    def one(data: Any) -> tuple[Params, Array]:
        own, starts = problem.replace(data=data), jax.tree.map(lambda leaf: leaf[None], params)
        runs, _ = loop.run_to_end(own, method, rule, key, starts, span=1)
        verdict = judge(own, runs, reorder=False)
        return jax.tree.map(lambda leaf: leaf[0], (verdict.params, verdict.status))

    return jax.vmap(one)(datasets)


def _align(problem: Problem, params: Params, refits: Params) -> Params:
    """Relabel each refit so that its components claim the rows that those of ``params`` do."""
    from scipy.optimize import linear_sum_assignment

    overlaps = np.nan_to_num(jax.device_get(_overlaps(problem, params, refits)))
    orders = np.array([linear_sum_assignment(overlap, maximize=True)[1] for overlap in overlaps])
    return jax.device_get(_permute(problem.model, refits, orders))


@jax.jit
def _overlaps(problem: Problem, params: Params, refits: Params) -> Array:
    model: Any = problem.model

    def posterior(params: Params) -> Array:
        found = model.posterior(params, problem.data)
        return found.reshape(-1, found.shape[-1])

    reference = posterior(params).T
    return jax.lax.map(lambda refit: numerics.matmul(reference, posterior(refit)), refits)


@jax.jit
def _permute(model: Any, refits: Params, orders: Array) -> Params:
    return jax.vmap(model.permute)(refits, orders)
