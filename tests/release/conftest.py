import json
import zipfile

import pytest

from tests.release.calls import FOLDER


@pytest.fixture
def unpack(tmp_path):
    """Copy a saved file out of a zip. Returns the copy's path, and what the release said of it."""

    def unpack(archive, name):
        with zipfile.ZipFile(FOLDER / archive) as files:
            files.extract(f"{name}.emjax", tmp_path)
            return tmp_path / f"{name}.emjax", json.loads(files.read(f"{name}.json"))

    return unpack
