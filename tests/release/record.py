"""Records what a release saves and offers, for the tests in this folder to hold later code to.

Run it from the root of this repository, with a checkout of the release first on the path:

    git worktree add ../release 74796f2
    PYTHONPATH=../release:. python -P -m tests.release.record results checkpoints interface

Each argument rewrites one file here. Never record from today's code to make a test pass: users
hold files that the release wrote.
"""

import tests.conftest  # noqa: F401  Sets XLA's flags for quick compilation, before JAX loads.

# isort: split

import contextlib
import functools
import json
import os
import pathlib
import sys
import tempfile
import warnings
import zipfile
from unittest import mock

import jax

import emjax as em
from tests.release import calls, interface
from tests.release.contents import answers, contents


def record_result(name, path):
    """Save the result of a call to ``path``, and return what is known of it."""
    call = calls.RESULTS[name]
    with jax.enable_x64(calls.in_float64(name)):
        result = em.fit(**call)
        em.save(path, result)
        return {
            "contents": contents(result),
            "summary": {key: float(getattr(result, key)) for key in ("aic", "bic", "converged")},
            "answers": answers(result, call["data"]),
        }


def record_checkpoint(name, path):
    """Leave a call's checkpoint at ``path``, and return where its restarts are and would end."""
    call = calls.CHECKPOINTS[name]
    with other_starts(type(call["model"])):
        unbroken = em.fit(**call).restarts
        if name.endswith("finished"):
            stored = em.fit(**call, checkpoint=path).restarts
        else:
            with interrupted_after(calls.ROUNDS.get(name, 1)):
                stored = em.fit(**call, checkpoint=path).restarts
            assert em.Status.INTERRUPTED in stored.status, f"{name} ended too soon"
    assert not unbroken.n_reseeds.any(), f"{name} depends on how new starts are drawn"
    return {
        moment: {
            "start": restarts.history[:, 0].tolist(),
            "objective": restarts.objective.tolist(),
            "status": restarts.status.tolist(),
        }
        for moment, restarts in {"stored": stored, "unbroken": unbroken}.items()
    }


def other_starts(cls):
    """Make a model draw starts that no fit would, so that starting anew cannot pass as resuming."""
    init = cls.init

    @functools.wraps(init)
    def other_init(self, key, data, **options):
        params = init(self, key, data, **options)
        name = next(name for name in ("mean", "rate", "intercept") if name in params)
        return params | {name: params[name] * jax.random.uniform(key, (), minval=0.7, maxval=0.9)}

    return mock.patch.object(cls, "init", other_init)


@contextlib.contextmanager
def interrupted_after(rounds):
    """Make a fit write its checkpoint after every round, and press Ctrl-C after so many.

    The file is left as a kill would leave it, and the fit returns the restarts that it holds.
    """
    replace, written = os.replace, []
    now, writing = 0.0, False

    def replace_and_interrupt(source, target):
        nonlocal writing
        replace(source, target)
        if str(target).endswith(".emjax"):
            written.append(target)
            writing = True
            if len(written) > rounds:  # The first is written before any work.
                raise KeyboardInterrupt

    def clock():
        """Leaps at each reading, so a write is always due, but shows a write to take no time."""
        nonlocal now, writing
        now, writing = now + (0 if writing else 10), False
        return now

    with mock.patch("os.replace", replace_and_interrupt), mock.patch("time.monotonic", clock):
        yield


def write_archive(target, names, record):
    """Write a zip that holds, for each name, the file that ``record`` saves and its JSON."""
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(calls.FOLDER / target, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name in names:
            print(name, flush=True)
            path = pathlib.Path(folder, f"{name}.emjax")
            archive.writestr(f"{name}.json", json.dumps(record(name, path), indent=1))
            archive.write(path, path.name)


def main(parts):
    print("Recording from", pathlib.Path(em.__file__).parent)
    warnings.simplefilter("ignore", em.ConvergenceWarning)  # Most fits are cut short on purpose.
    # First, because programs that were compiled for other fits would draw the usual starts.
    if "checkpoints" in parts:
        write_archive("checkpoints.zip", calls.CHECKPOINTS, record_checkpoint)
    if "results" in parts:
        write_archive("results.zip", calls.RESULTS, record_result)
    if "interface" in parts:
        offered = {"names": interface.describe_package(), "datasets": em.datasets.names()}
        (calls.FOLDER / "interface.json").write_text(json.dumps(offered, indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
