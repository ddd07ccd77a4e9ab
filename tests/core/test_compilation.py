"""`jit` gives what ``jax.jit`` gives, from programs that are kept."""

import enum

import jax
import numpy as np
import pytest

from emjax.core.runtime import compilation
from emjax.core.runtime.compilation import jit
from tests.compilations import compilations

pytestmark = pytest.mark.every_jax


@jit(static_argnames="power")
def scaled_power(x, power, scale=1.0):
    return scale * x ** int(power)


X = np.arange(3, dtype=np.float32)


def test_only_shapes_and_static_arguments_make_a_new_program():
    assert scaled_power(X, 2, 3.0).tolist() == [0, 3, 12]
    with compilations() as compiled:
        assert scaled_power(X + 1, scale=2.0, power=2).tolist() == [2, 8, 18]
    assert compiled == []
    assert scaled_power(X, 3).tolist() == [0, 1, 8]


def test_a_transformation_sees_through_it_even_by_a_closure():
    assert jax.grad(scaled_power)(3.0, 2) == 6
    assert jax.grad(lambda a: jit(lambda x: a * x)(2.0))(3.0) == 2


def test_without_jit_the_function_sees_values():
    with jax.disable_jit():
        assert jit(lambda x: 1 if x > 0 else -1)(2.0) == 1


def test_an_unknown_compiler_option_leaves_the_others(monkeypatch):
    known = {"xla_llvm_disable_expensive_passes": True}
    options = enum.Enum("Options", {"MIXED": (("xla_no_such_option", 1), *known.items())})
    tried, compile_with = [], jax.stages.Lowered.compile

    def record(lowered, options):
        tried.append(options)
        return compile_with(lowered, options)

    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(jax.stages.Lowered, "compile", record)
    assert compilation.program(lambda x: x + 1, X, effort=options.MIXED)(X).tolist() == [1, 2, 3]
    assert tried[-1] == known
