"""Checkpoints that the release wrote still resume.

The release drew these fits' starts in a way that no fit does, so a fit that ignored its checkpoint
would show another first objective. Nothing here depends on how the engine keeps its state.
"""

import numpy as np
import pytest

import emjax as em
from tests.release import calls

MOSTLY_SLOW = [
    pytest.param(name, marks=() if name.startswith("default") else pytest.mark.slow)
    for name in calls.CHECKPOINTS
]
# In nats: float32's rounding of these objectives, and the gap between two ends at one optimum.
ROUNDING, SAME_OPTIMUM = 1e-3, 1e-2


def as_arrays(restarts, index):
    return {key: np.array(values)[index] for key, values in restarts.items()}


def other_data(data):
    """The same rows, but for one value."""
    if isinstance(data, em.Stream):
        return em.Stream(lambda: map(other_data, data))
    if isinstance(data, em.Data):
        return data.replace(covariates=other_data(data.covariates))
    return data + np.eye(1, data.size).reshape(data.shape)


@pytest.mark.parametrize("name", MOSTLY_SLOW)
def test_a_checkpoint_resumes(name, unpack):
    path, recorded = unpack("checkpoints.zip", name)
    call, count = calls.CHECKPOINTS[name], len(recorded["stored"]["objective"])
    result = em.fit(**call, checkpoint=path)
    assert result.converged
    assert result.objective > max(recorded["unbroken"]["objective"]) - SAME_OPTIMUM

    # Where the call leaves their number open, a fit may add restarts after the stored ones.
    restarts = result.restarts
    assert len(restarts) == count if "restarts" in call else len(restarts) >= count

    # A later release may see a flaw in a restart and re-seed it, but not in most of them.
    kept = np.flatnonzero(np.asarray(restarts.n_reseeds)[:count] == 0)
    assert len(kept) > count / 2
    stored, unbroken = (as_arrays(recorded[moment], kept) for moment in ("stored", "unbroken"))
    objective, status = np.asarray(restarts.objective)[kept], np.asarray(restarts.status)[kept]
    np.testing.assert_array_less(stored["objective"] - ROUNDING, objective)
    ended = (status != em.Status.PRUNED) & (unbroken["status"] != em.Status.PRUNED)
    assert ended.any()
    np.testing.assert_allclose(objective[ended], unbroken["objective"][ended], atol=SAME_OPTIMUM)

    # A history begins where the stored one did, or else at the stored parameters.
    start = np.asarray(restarts.history)[kept, 0]
    gaps = np.minimum(np.abs(start - stored["start"]), np.abs(start - stored["objective"]))
    np.testing.assert_array_less(gaps, ROUNDING)

    # The file that the resumed fit leaves is a checkpoint of the same call.
    again = em.fit(**call, checkpoint=path)
    np.testing.assert_array_equal(again.restarts.objective, restarts.objective)


@pytest.mark.parametrize("name", MOSTLY_SLOW)
def test_a_checkpoint_of_another_call_is_refused_and_kept(name, unpack):
    path, call = unpack("checkpoints.zip", name)[0], calls.CHECKPOINTS[name]
    contents = path.read_bytes()
    for argument, value in {"data": other_data(call["data"]), "key": 7}.items():
        with pytest.raises(ValueError, match=f"another {argument}"):
            em.fit(**call | {argument: value}, checkpoint=path)
    assert path.read_bytes() == contents
