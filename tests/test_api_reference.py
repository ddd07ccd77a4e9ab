"""The API reference lists its entries by hand, so check that those lists are complete."""

import inspect
import json
import pathlib
import pkgutil
import re

import pytest

import emjax as em

ROOT = pathlib.Path(__file__).parents[1]
REFERENCE = "".join(page.read_text("utf-8") for page in sorted((ROOT / "docs/api").glob("*.md")))
MANUAL = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))

HOOKS = {*dir(em.Model), *dir(em.Family)}
COMMON_METHODS = {"predict", "posterior", "log_likelihood", "impute", "sample"}
MODELS = [
    name
    for name in em.__all__
    if inspect.isclass(cls := getattr(em, name)) and em.Model in cls.__mro__[1:]
]


def read_entries():
    """Return the full name of everything that has an entry, or is a listed member of one."""
    names = set()
    for name, options in re.findall(r"^::: (\S+)\n((?: .*\n)*)", REFERENCE, re.M):
        members = "".join(re.findall(r"members: \[(.*)\]", options))
        assert bool(members) == ("inherited_members: true" in options), name
        names |= {name, *(f"{name}.{member}" for member in re.findall(r"\w+", members))}
    return names


def read_other_members():
    """Return the full names in the tables headed "Other public members"."""
    rows = re.findall(r"^\| `(\w+)` \| (.*) \|$", REFERENCE, re.M)
    return {
        f"emjax.{cls}.{member}" for cls, cell in rows for member in re.findall(r"`(\w+)`", cell)
    }


ENTRIES = read_entries()
MENTIONED = ENTRIES | read_other_members()


def test_every_entry_exists_and_has_a_docstring():
    # mkdocstrings silently skips a listed member that does not exist.
    assert [
        name for name in sorted(ENTRIES) if not inspect.getdoc(pkgutil.resolve_name(name))
    ] == []


@pytest.mark.parametrize("model", MODELS)
def test_a_model_lists_the_methods_that_users_call(model):
    for name, method in inspect.getmembers(getattr(em, model), inspect.isfunction):
        takes_params = list(inspect.signature(method).parameters)[1:2] == ["params"]
        if name in COMMON_METHODS:
            assert f"emjax.{model}.{name}" in ENTRIES
        elif takes_params and name not in HOOKS and re.search(rf"[.`]{name}\(", MANUAL):
            assert f"emjax.{model}.{name}" in MENTIONED


@pytest.mark.parametrize("base", [em.Model, em.Family])
def test_every_hook_is_listed(base):
    hooks = [name for name, value in vars(base).items() if inspect.isfunction(value)]
    public = {f"emjax.{base.__name__}.{name}" for name in hooks if not name.startswith("_")}
    assert public - ENTRIES == set()


@pytest.mark.parametrize(
    "module", ["constraints", "datasets", "plot", "priors", "sklearn", "typing"]
)
def test_every_name_of_a_public_module_is_listed(module):
    names = pkgutil.resolve_name(f"emjax.{module}").__all__
    assert {f"emjax.{module}.{name}" for name in names} - ENTRIES == set()


def test_every_released_method_is_still_mentioned():
    released = json.loads((ROOT / "tests/release/interface.json").read_text("utf-8"))["names"]
    methods = {
        f"{path}.{method}"
        for path, description in released.items()
        if path in ENTRIES
        for method in description.get("methods", {})
        if method not in HOOKS and not method.startswith("_")
    }
    assert methods - MENTIONED == set()
