"""Small numerical building blocks that behave at zero, under ``vmap`` and on every device."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core.types import Array, HostArray, PyTree

LOG_2PI = float(np.log(2 * np.pi))


def float_dtype() -> np.dtype:
    """The working precision, which follows JAX's x64 flag."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """The relative spacing of numbers in the working precision."""
    return float(np.finfo(float_dtype()).eps)


def is_traced(tree: PyTree) -> bool:
    """Whether any value is hidden by ``jit``, ``vmap`` or ``grad``, and so cannot be validated."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: PyTree) -> Any:
    """NumPy for host arrays, which costs no compilation, and ``jax.numpy`` for JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)) else np


def matmul(a: Array, b: Array) -> Array:
    """A matrix product that a GPU will not round to TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    """An ``einsum`` that a GPU will not round to TF32."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def fused_sum(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays. Unlike a reduction over an axis, XLA fuses it with its inputs."""
    return functools.reduce(operator.add, terms)


def divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """The quotient, or ``otherwise`` where the denominator is zero; gradients stay finite."""
    xp = namespace(numerator, denominator, otherwise)
    zero = denominator == 0
    return xp.where(zero, otherwise, numerator / xp.where(zero, 1, denominator))


def safe_log(x: Array) -> Array:
    """The logarithm, with -inf and a zero gradient at zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def weigh(weights: Array, values: Array) -> Array:
    """``weights * values``, where a zero weight cancels an infinite value."""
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


def softmax(logits: Array, temperature: Any = None, weights: Any = 1) -> tuple[Array, Array]:
    """Probabilities over the first axis, and the log of what they were divided by.

    Where every logit is -inf, the probabilities are zero and the log total is -inf. With a
    ``temperature`` T these are softmax(logits / T) and T logsumexp(logits / T), which at T = 0
    become the first largest logit's indicator and its value. The probabilities come multiplied by
    ``weights``, which spares a pass over them.
    """
    peak = lax.stop_gradient(logits.max(axis=0))
    shift = jnp.maximum(peak, jnp.finfo(logits.dtype).min)
    if temperature is not None:
        soft, log_total = softmax((logits - shift) / jnp.where(temperature > 0, temperature, 1))
        hard = jax.nn.one_hot(logits.argmax(axis=0), len(logits), axis=0, dtype=logits.dtype)
        tempered = jnp.where(temperature > 0, shift + temperature * log_total, logits.max(axis=0))
        return weights * jnp.where(temperature > 0, soft, hard), tempered
    scaled = jnp.exp(logits - shift)
    total = scaled.sum(axis=0)
    total = jnp.where(total == 0, 1, total)
    return scaled * (weights / total), peak + jnp.log(total)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """``jnp.where`` with one condition for two whole pytrees."""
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
