"""Small numerical building blocks that are safe at zero, under ``vmap`` and on every device."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core.runtime import device
from emjax.core.types import Array, HostArray, PyTree

LOG_2PI = float(np.log(2 * np.pi))

# Up to this many logits, a weighted softmax is written out term by term, which XLA fuses with its
# neighbours. Beyond the first limit, a CPU's own reductions are faster.
_CPU_UNROLLED_LOGITS = 4
_ACCELERATOR_UNROLLED_LOGITS = 64


def float_dtype() -> np.dtype:
    """Return the working precision, which follows JAX's x64 flag."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """Return the relative spacing of numbers in the working precision."""
    return float(np.finfo(float_dtype()).eps)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is traced by ``jit``, ``vmap`` or ``grad``, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: PyTree) -> Any:
    """Return ``jax.numpy`` if there is any JAX array, and else NumPy, which compiles nothing."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)) else np


def matmul(a: Array, b: Array) -> Array:
    """Multiply matrices at full precision, which a GPU would otherwise reduce to TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    """Compute an ``einsum`` at full precision, which a GPU would otherwise reduce to TF32."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def fused_sum(terms: Iterable[Array]) -> Array:
    """Add a few arrays one by one. XLA fuses that with its inputs, unlike a sum over an axis."""
    return functools.reduce(operator.add, terms)


def divide(
    numerator: HostArray | float, denominator: HostArray | float, otherwise: HostArray | float = 0.0
) -> Array:
    """Divide, but return ``otherwise`` where the denominator is zero. Gradients stay finite."""
    xp = namespace(numerator, denominator, otherwise)
    zero = denominator == 0
    return xp.where(zero, otherwise, numerator / xp.where(zero, 1, denominator))


def safe_log(x: Array) -> Array:
    """Take the logarithm. At zero it is -inf, with a gradient of zero instead of NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def weigh(weights: Array, values: Array) -> Array:
    """Multiply by ``weights``, such that a zero weight times infinity or NaN is zero."""
    return weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)


def effective_count(weights: HostArray, n_rows: HostArray | None = None) -> Array:
    """Return the number of rows that weighted data stands for.

    That is the total weight, but never less than the number of rows with a positive weight:
    weights that were scaled down, say to sum to 1, still stand for all their rows.

    Args:
        weights: the rows' weights, in NumPy or JAX. The result is in the same library.
        n_rows: the number of rows with a positive weight, if ``weights`` is only their total.
    """
    positive = (weights > 0).sum() if n_rows is None else n_rows
    return namespace(weights, positive).maximum(weights.sum(), positive)


def softmax(
    logits: Array, temperature: Array | float | None = None, weights: Array | None = None
) -> tuple[Array, Array]:
    """Normalise ``logits`` to probabilities over the first axis.

    Args:
        logits: unnormalised log probabilities, ``(k, ...)``.
        temperature: T, or None for 1. The results are then softmax(logits / T) and
            T logsumexp(logits / T). At T = 0 the first largest logit gets all the probability.
        weights: a factor for the probabilities. Applying it here saves a pass over them.

    Returns:
        The weighted probabilities, and the log of the normalising sum. Where every logit is -inf,
        these are zero and -inf.
    """
    if weights is not None and temperature is None and not device.is_cpu():
        return _softmax_in_two_passes(logits, weights)
    factor = 1 if weights is None else weights
    unrolled = weights is not None and len(logits) <= _CPU_UNROLLED_LOGITS
    peak = _peak(logits, unrolled)
    shift = jnp.maximum(peak, jnp.finfo(logits.dtype).min)
    if temperature is not None:
        # Keep -inf out of the division, whose derivative with respect to T would be NaN.
        impossible = logits == -jnp.inf
        offsets = jnp.where(impossible, 0, logits - shift)
        ratios = offsets / jnp.where(temperature > 0, temperature, 1)
        soft, log_total = softmax(jnp.where(impossible, -jnp.inf, ratios))
        hard = jax.nn.one_hot(logits.argmax(axis=0), len(logits), axis=0, dtype=logits.dtype)
        tempered = jnp.where(temperature > 0, shift + temperature * log_total, logits.max(axis=0))
        return factor * jnp.where(temperature > 0, soft, hard), tempered
    scaled = jnp.exp(logits - shift)
    total = fused_sum(scaled) if unrolled else scaled.sum(axis=0)
    total = jnp.where(total == 0, 1, total)
    return scaled * (factor / total), peak + jnp.log(total)


def _softmax_in_two_passes(logits: Array, weights: Array) -> tuple[Array, Array]:
    """Compute a weighted `softmax` on an accelerator, whose time goes into reading the logits.

    One kernel finds the log of the sum, and a second subtracts it and exponentiates. A row's
    probabilities then sum to 1 only within the rounding of that logarithm. That is as much as the
    logits' own rounding does to them, so it suits weighted sums, though not a user's posterior.
    """
    unrolled, lowest = len(logits) <= _ACCELERATOR_UNROLLED_LOGITS, jnp.finfo(logits.dtype).min
    # Reductions over an axis would be two kernels. Operations on slices are fused into one.
    peak = _peak(logits, unrolled)
    shift = jnp.maximum(peak, lowest)
    if unrolled:
        total = fused_sum(jnp.exp(row - shift) for row in logits)
    else:
        total = jnp.exp(logits - shift).sum(axis=0)
    log_total = peak + jnp.log(jnp.where(total == 0, 1, total))
    # The barrier stops XLA from repeating the sum for every logit.
    stored = lax.optimization_barrier(log_total)
    return weights * jnp.exp(logits - jnp.maximum(stored, lowest)), log_total


def _peak(logits: Array, unrolled: bool) -> Array:
    """Return the maximum over the first axis, as a constant."""
    logits = lax.stop_gradient(logits)
    return functools.reduce(jnp.maximum, logits) if unrolled else logits.max(axis=0)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two whole pytrees by one condition, as ``jnp.where`` does for arrays."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: PyTree) -> Array:
    """Whether a pytree is free of NaN and infinity."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether ``flag`` holds for any member of the enclosing ``vmap``s.

    ``lax.cond`` on a batched flag runs both branches; on ``anywhere(flag)`` it stays a branch.
    """
    return flag.any()


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(flag), False
