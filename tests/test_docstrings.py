"""Every public function and class explains its arguments and has an example that runs."""

import doctest
import importlib
import inspect

import matplotlib
import pytest

import emjax as em

MODULES = [em, em.constraints, em.datasets, em.plot, em.priors]
MODULES.append(importlib.import_module("emjax.sklearn"))
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name)) or inspect.isclass(value)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    value = PUBLIC[name]
    assert ">>> " in value.__doc__
    if inspect.isfunction(value):
        returns = inspect.signature(value).return_annotation is not None
        assert "Returns:" in value.__doc__ or not returns
    function = value if inspect.isfunction(value) else value.__init__
    # An estimator takes scikit-learn's arguments, and a base class those that a subclass declares.
    if getattr(function, "__module__", "").startswith("emjax"):
        for argument in inspect.signature(function).parameters.keys() - {"self", "args", "kwargs"}:
            assert f" {argument}: " in value.__doc__.replace("*", ""), argument


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(example)
    assert attempted
    assert not failed
