"""The JAX settings under which emjax's public functions run. No global option is ever set."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax

P = ParamSpec("P")
T = TypeVar("T")


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function with matrix products at the highest precision, unless one is chosen.

    A GPU's default keeps only three digits, so that a correct EM step can lower the likelihood.
    """

    @functools.wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        chosen = cast(Any, jax.config).jax_default_matmul_precision
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*arguments, **keywords)

    return run
