import hashlib

import numpy as np

from emjax.core.io.codec import hash_arrays


def test_the_hashed_bytes_are_those_that_released_files_and_checkpoints_used():
    a, b = np.arange(6.0).reshape(2, 3).T, np.array(True)
    in_order = b"textfloat64(3, 2)" + a.tobytes() + b"bool()\x01"
    assert hash_arrays([a, b], "text") == hashlib.sha256(in_order).hexdigest()
    by_name = b"text10 bool ()\x012 float64 (3, 2)" + a.tobytes()
    assert hash_arrays({"2": a, "10": b}, "text") == hashlib.sha256(by_name).hexdigest()
