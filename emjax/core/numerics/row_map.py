"""Applies a user's function of one row to all the rows, in the layout that is fast on a CPU.

``jax.vmap`` puts the rows on the first axis of every intermediate array. The last axis is then a
row's few columns, which is too short for vector instructions. It also keeps the LAPACK calls of a
Gaussian density, and a program that has those cannot run beside another (see `linalg.singly`).

`map_rows` traces the function, and evaluates its operations one by one with the rows on the last
axis. A few common operations have a rule here. All others are left to ``jax.vmap``.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.runtime import device
from emjax.core.types import Array, PyTree, Scalar

# The operations on several arrays that work entry by entry. Those on one array need no rule.
_ELEMENTWISE = frozenset(
    ["add", "add_any", "sub", "mul", "div", "pow", "max", "min", "and", "or", "select_n"]
) | {"eq", "ne", "lt", "le", "gt", "ge"}
# Larger matrices are left to LAPACK, which is then faster than a loop over their columns.
_LARGEST_MATRIX = 32


class _Value(NamedTuple):
    """An intermediate result. If it differs between rows, ``array`` has them on an extra axis."""

    array: Array
    has_rows: bool


def map_rows(function: Callable[[PyTree], Scalar], rows: PyTree) -> Array:
    """Compute ``jax.vmap(function)(rows)``, for a ``function`` that returns one number."""
    if not device.is_cpu():  # An accelerator's compiler chooses the layouts itself.
        return jax.vmap(function)(rows)
    leaves = jax.tree.leaves(rows)
    traced = jax.make_jaxpr(function)(jax.tree.map(lambda leaf: leaf[0], rows))
    (result,) = _evaluate(traced, [_Value(jnp.moveaxis(leaf, 0, -1), True) for leaf in leaves])
    return jnp.broadcast_to(result.array, len(leaves[0]))


def _evaluate(traced: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    """Evaluate a function that was traced for one row."""
    jaxpr = traced.jaxpr
    constants = [_Value(constant, False) for constant in traced.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """Evaluate one operation."""
    if equation.primitive.name == "jit":
        return _evaluate(equation.params["jaxpr"], operands)
    if replacement := _without_lapack(equation, operands[0].array if operands else None):
        one_row = [a.array[..., 0] if a.has_rows else a.array for a in operands]
        return _evaluate(jax.make_jaxpr(replacement)(*one_row), operands)
    arrays = [operand.array for operand in operands]
    if not any(operand.has_rows for operand in operands):
        return [_Value(result, False) for result in _bind(equation, *arrays)]
    if (result := _with_rows_last(equation, operands)) is not None:
        return [_Value(result, True)]
    axes = tuple(-1 if operand.has_rows else None for operand in operands)
    results = jax.vmap(functools.partial(_bind, equation), axes, -1)(*arrays)
    return [_Value(result, True) for result in results]


def _bind(equation: JaxprEqn, *arrays: Array) -> list[Array]:
    """Apply the operation itself to ``arrays``."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    """Return the shape that an operand or a result has for one row."""
    return cast(jax.core.ShapedArray, atom.aval).shape


def _with_rows_last(equation: JaxprEqn, operands: list[_Value]) -> Array | None:
    """Evaluate an operation for which ``jax.vmap`` would move the rows; None if it has no rule."""
    name, options, first = equation.primitive.name, equation.params, operands[0].array
    n = next(operand.array.shape[-1] for operand in operands if operand.has_rows)
    if name == "dot_general":
        return _product(equation, *operands)
    if name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(options["shape"]))
        return lax.broadcast_in_dim(first, (*options["shape"], n), axes)
    is_reshape = name == "squeeze" or (name == "reshape" and options["dimensions"] is None)
    if not (is_reshape or name in _ELEMENTWISE):
        return None
    shape = (*_shape(equation.outvars[0]), n)
    if is_reshape:
        return first.reshape(shape)
    arrays = [a.array if a.has_rows else jnp.expand_dims(a.array, -1) for a in operands]
    return _bind(equation, *(jnp.broadcast_to(array, shape) for array in arrays))[0]


def _product(equation: JaxprEqn, left: _Value, right: _Value) -> Array | None:
    """Evaluate a ``dot_general``. Return None if both sides have rows and are not just vectors."""
    summed, batched = equation.params["dimension_numbers"]
    dtype = equation.params["preferred_element_type"]
    if not left.has_rows:
        return _bind(equation, left.array, right.array)[0]
    if right.has_rows:
        are_vectors = left.array.ndim == right.array.ndim == 2 and len(summed[0]) == 1
        if are_vectors and left.array.dtype == right.array.dtype == dtype == numerics.float_dtype():
            return (left.array * right.array).sum(axis=0)
        return None
    # The result's last axes come from the second operand. So swap the operands, and then move the
    # axes that came from the right one back behind the others.
    swapped = lax.dot_general(
        right.array,
        left.array,
        (summed[::-1], batched[::-1]),
        precision=lax.Precision.HIGHEST,
        preferred_element_type=dtype,
    )
    first, count = len(batched[1]), jnp.ndim(right.array) - len(batched[1]) - len(summed[1])
    return jnp.moveaxis(swapped, tuple(range(first, first + count)), tuple(range(-1 - count, -1)))


# Plain array operations in place of LAPACK's.


def _without_lapack(equation: JaxprEqn, matrix: Array | None) -> Callable[..., Array] | None:
    """Return a replacement for a factorisation or a solve with a small ``matrix``, or else None."""
    replacement = _REPLACEMENTS.get(equation.primitive.name)
    if replacement is None or matrix is None or matrix.dtype != numerics.float_dtype():
        return None
    size = _shape(equation.invars[0])[-1]
    return functools.partial(replacement, **equation.params) if size <= _LARGEST_MATRIX else None


def _cholesky(matrix: Array, **_: object) -> Array:
    """Compute ``lax.linalg.cholesky``, which reads only the lower triangle."""
    return linalg.cholesky(jnp.tril(matrix) + jnp.tril(matrix, -1).mT)


def _triangular_solve(
    matrix: Array,
    values: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Array:
    """Compute ``lax.linalg.triangular_solve`` with the inverse, which all the rows can share."""
    inverse = _invert_lower_triangle(matrix if lower else matrix.mT, unit_diagonal)
    inverse = inverse.mT if transpose_a == lower else inverse
    return numerics.matmul(inverse, values) if left_side else numerics.matmul(values, inverse)


def _invert_lower_triangle(matrix: Array, unit_diagonal: bool) -> Array:
    """Invert the lower triangle of ``matrix (..., d, d)`` by forward substitution."""
    d = matrix.shape[-1]
    diagonal = 1 if unit_diagonal else linalg.diagonal(jnp.tril(matrix))[..., None]
    below = jnp.tril(matrix, -1) / diagonal

    def substitute(j: Array, inverse: Array) -> Array:
        column = lax.dynamic_index_in_dim(below, j, axis=-1)
        return inverse - column * lax.dynamic_index_in_dim(inverse, j, axis=-2)

    start = jnp.zeros_like(matrix) + jnp.eye(d, dtype=matrix.dtype) / diagonal
    return lax.fori_loop(0, d - 1, substitute, start)


_REPLACEMENTS: dict[str, Callable[..., Array]] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
