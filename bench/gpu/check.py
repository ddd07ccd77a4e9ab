"""Runs every built-in model on a GPU, checks its answers against the CPU's, and prints timings.

For each model, in float32:

- both devices take the same EM iterations from the same starts, and their objectives must agree;
- both predict from the same parameters, and their predictions must agree;
- the GPU makes a default fit, and the CPU must find the same log-likelihood at its parameters.
"""

import argparse
import contextlib
import functools
import os
import sys
import traceback
import warnings

import jax
import numpy as np

import emjax as em
from bench.gpu.cases import CASES, Case
from bench.measure import Table, timed, verdict
from emjax.core.runtime import device

ITERATIONS = 10
# The devices sum in different orders, and each iteration carries the last one's rounding on.
OBJECTIVE_TOLERANCE = 1e-4
# A prediction differs if it is off by this share of the largest. A label flips where two
# components tie, so this share of the predictions may differ.
PREDICTION_TOLERANCE = 1e-3
COLUMNS = [
    "model",
    "GPU, s",
    "CPU, s",
    "GPU's first call, s",
    "objectives differ by",
    "predictions that differ",
    "default fit differs by",
    "agrees",
]


def check(case: Case, restarts: int, on_gpu, on_cpu) -> tuple[list[str], bool]:
    """A row's figures, and whether the devices agree. ``on_gpu`` and ``on_cpu`` make contexts."""
    model, data, predict = case
    fit = functools.partial(em.fit, model, data, restarts=restarts, progress=False)
    with on_gpu():
        first_seconds, default = jax.device_get(timed(lambda: fit(max_iter=5 * ITERATIONS)))
        starts = jax.device_get(fit(max_iter=0).restarts.params)
    if default.status == em.Status.DEGENERATE:
        print("This fit collapsed, so rounding rules its figures. Use more rows.", file=sys.stderr)

    def run(on_device):
        iterate = functools.partial(fit, init=starts, method=em.EM(), tol=0, max_iter=ITERATIONS)
        with on_device():
            iterate()
            seconds, result = min((timed(iterate) for _ in range(2)), key=lambda timing: timing[0])
            predicted = predict(default.model, default.params, data)
        return seconds, np.asarray(result.restarts.history), np.asarray(predicted, float)

    gpu_seconds, gpu_history, gpu_predicted = run(on_gpu)
    cpu_seconds, cpu_history, cpu_predicted = run(on_cpu)
    with on_cpu():
        expected = float(default.model.log_likelihood(default.params, data))
    objectives = _relative_error(gpu_history, cpu_history)
    likelihood = _relative_error(default.log_likelihood, expected)
    margin = PREDICTION_TOLERANCE * np.abs(cpu_predicted).max()
    differing = 1 - np.isclose(gpu_predicted, cpu_predicted, rtol=0, atol=margin).mean()
    agrees = (
        objectives <= OBJECTIVE_TOLERANCE
        and likelihood <= OBJECTIVE_TOLERANCE
        and differing <= PREDICTION_TOLERANCE
    )
    times = [f"{seconds:.3g}" for seconds in (gpu_seconds, cpu_seconds, first_seconds)]
    return [*times, f"{objectives:.0e}", f"{differing:.2%}", f"{likelihood:.0e}"], bool(agrees)


def _relative_error(found, expected) -> float:
    return float(np.max(np.abs(found - expected) / np.abs(expected)))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.gpu.check", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the models whose names hold one of these")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--restarts", type=int, default=32)
    parser.add_argument(
        "--rehearse", action="store_true", help="run a GPU's algorithms on a second CPU device"
    )
    options = parser.parse_args()
    names = [name for name in CASES if any(word in name for word in options.words or [""])]
    if not names:
        parser.error(f"no model has such a name; they are: {'; '.join(CASES)}")
    os.environ["EMJAX_CACHE"] = "off"  # First calls are measured cold.
    warnings.simplefilter("ignore", em.ConvergenceWarning)  # The fits are cut short on purpose.
    if options.rehearse:
        jax.config.update("jax_num_cpu_devices", 2)
    elif jax.default_backend() == "cpu":
        parser.error("JAX found no GPU. To try this command without one, add --rehearse")
    cpu, gpu = (
        jax.devices("cpu")[0],
        jax.devices("cpu")[1] if options.rehearse else jax.devices()[0],
    )

    @contextlib.contextmanager
    def on_gpu():
        with jax.default_device(gpu), device.assuming("gpu" if options.rehearse else None):
            yield

    rows, failures = [], 0
    for name in names:
        print(f"Checking {name}", file=sys.stderr, flush=True)
        try:
            case = CASES[name](options.rows)
            cells, agrees = check(case, options.restarts, on_gpu, lambda: jax.default_device(cpu))
        except Exception:  # One model's failure should not hide how the others fare.
            traceback.print_exc()
            cells, agrees = ["error"] * (len(COLUMNS) - 2), False
        rows.append([name, *cells, verdict(agrees)])
        failures += not agrees
    where = "NO GPU: a second CPU device stood in" if options.rehearse else gpu.device_kind
    print(
        f"{where}. JAX {jax.__version__}, {options.rows:,} rows, {options.restarts} restarts. "
        f"Times are of {ITERATIONS} iterations, warm; the first call is a default fit, cold.\n"
    )
    print(Table("gpu-check", COLUMNS, rows).markdown())
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
