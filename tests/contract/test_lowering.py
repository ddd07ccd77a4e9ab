"""What can be known of a GPU or TPU without one: the program that each would be given."""

import re

import jax
import numpy as np
import pytest

import emjax as em
from emjax.core.problem import make_problem
from emjax.engine import loop
from emjax.engine.executors.local import Placement, on_fast_path
from emjax.engine.finalize import assess
from emjax.engine.options import read_options
from emjax.engine.scheduler import new_state
from emjax.engine.starts import draw
from tests.contract.test_models import CASES

# The other cases repeat these models and families in other forms.
REPEATS = ("hmm-closed", "hmm-newton", "mixture-gaussian-spherical", "mixture-gaussian-tied")
ON_EVERY_JAX = ("mixture-gaussian-full", "state space")
BUILT_IN = [
    pytest.param(case, id=case.name, marks=[pytest.mark.every_jax] * (case.name in ON_EVERY_JAX))
    for case in CASES
    if type(case.model).__module__.startswith("emjax.") and not case.name.startswith(REPEATS)
]


@pytest.mark.parametrize("case", BUILT_IN)
@pytest.mark.slow
def test_a_float32_fit_lowers_for_cuda_and_tpu(case, as_on_a_gpu):
    with jax.enable_x64(True):
        data = case.load()
    options = read_options(*make_problem(case.model, data, case.fixed), restarts=2, method=em.EM())

    def fit(problem, fast):
        index, constants = np.arange(2, dtype=np.int32), (options.method, options.rule, options.key)
        starts = draw(problem, options.starts, options.key, index, 0 * index)
        runs = jax.vmap(lambda start: loop.new_run(problem, *constants, start))(starts)
        for variant in [problem] if fast is None else [fast, problem]:
            runs, _ = loop.advance(variant, *constants, runs, 3, span=4)
        return jax.tree.leaves(assess(problem, runs, reorder=True))

    fast = on_fast_path(options.problem)
    arguments = options.problem, None if fast is options.problem else fast
    text = jax.jit(fit).trace(*arguments).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product


@pytest.mark.parametrize("model", [em.StateSpace(2), em.FactorAnalysis(2)], ids=repr)
def test_starts_give_lapack_no_batch_which_could_deadlock(model):
    options = read_options(*make_problem(model, em.datasets.load("attitude")))
    index = np.arange(23, dtype=np.int32)
    text = jax.jit(draw).lower(options.problem, options.starts, options.key, index, index).as_text()
    calls = re.findall(r"custom_call @lapack.*", text)
    assert calls
    assert not any("<23x" in call for call in calls)


def test_working_memory_does_not_grow_with_the_rows():
    def working_memory(n):
        x = np.random.default_rng(0).normal(size=(n, 2))
        placement = Placement(*make_problem(em.Mixture(em.Gaussian(), 4), x))
        options = read_options(placement.model, placement.problem, restarts=8, method=em.EM())
        block = new_state(options).block(np.arange(4), 4)
        return placement.executor(options).step_program(block).working_memory

    # The responsibilities alone would take 4 restarts × 4 components × 4 bytes a row.
    assert working_memory(2**18) < 1.1 * working_memory(2**15) < 2**15 * 64
