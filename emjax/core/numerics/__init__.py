"""Numerical building blocks. The elementary ones are used as ``numerics.divide`` and so on."""

from emjax.core.numerics.elementary import (
    LOG_2PI,
    all_finite,
    anywhere,
    divide,
    effective_count,
    einsum,
    epsilon,
    float_dtype,
    fused_sum,
    is_traced,
    matmul,
    namespace,
    safe_log,
    select,
    softmax,
    weigh,
)

__all__ = [
    "LOG_2PI",
    "all_finite",
    "anywhere",
    "divide",
    "effective_count",
    "einsum",
    "epsilon",
    "float_dtype",
    "fused_sum",
    "is_traced",
    "matmul",
    "namespace",
    "safe_log",
    "select",
    "softmax",
    "weigh",
]
