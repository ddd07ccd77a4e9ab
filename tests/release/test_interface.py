"""Today's package offers all that the release did."""

import importlib
import json

import pytest

import emjax as em
from tests.release import interface
from tests.release.calls import FOLDER

RECORDED = json.loads((FOLDER / "interface.json").read_text())


@pytest.mark.parametrize("path", RECORDED["names"])
def test_a_released_name_is_still_offered(path):
    value = interface.find(path)
    assert value is not None
    module, _, name = path.rpartition(".")
    if module in interface.MODULES:
        assert name in importlib.import_module(module).__all__
    assert list(interface.breaks(value, RECORDED["names"][path])) == []


def test_the_released_data_sets_are_still_offered():
    assert set(RECORDED["datasets"]) <= set(em.datasets.names())


@pytest.mark.parametrize(
    ("today", "compatible"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a, b=1, new=0, c=2, *, newer=0: None, True),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1, *, renamed=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
    ],
)
def test_only_compatible_signatures_pass(today, compatible):
    recorded = interface.describe(lambda a, b=1, *, c=2: None)
    assert (not list(interface.breaks(today, recorded))) == compatible
