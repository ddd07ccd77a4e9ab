"""Lists what a result holds, without the help of the code that saves and loads it."""

import hashlib

import jax
import numpy as np

import emjax as em

# Other classes are private: they may be renamed, provided that old files still find them.
PUBLIC_CLASSES = {*em.__all__, *em.priors.__all__, "Restarts", "Flaw"}
# Private attributes that have been renamed since.
RENAMED = {
    "frame": "whitening",
    "gaps": "has_missing",
    "grain": "quantisation_variance",
    "padding": "jitter",
}


def contents(value):
    """``value`` as JSON: objects by their attributes, and arrays by a hash."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        data = array.tobytes() if array.dtype.kind in "biuf" else repr(array.tolist()).encode()
        return f"{array.dtype}{list(array.shape)} {hashlib.sha256(data).hexdigest()[:12]}"
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, type):
        return f"class {value.__name__}"
    if isinstance(value, dict):
        return {"dict": {repr(key): contents(item) for key, item in value.items()}}
    if type(value) in (list, tuple):
        return {type(value).__name__: [contents(item) for item in value]}
    if isinstance(value, frozenset):
        return {"frozenset": sorted(map(repr, value))}
    if not type(value).__module__.startswith("emjax."):
        return "a user's code"
    names = value._fields if isinstance(value, tuple) else vars(value)
    name = type(value).__name__
    return {
        "class": name if name in PUBLIC_CLASSES else None,
        "attributes": {n: contents(getattr(value, n)) for n in names if n != "_flattened"},
    }


def differences(value, recorded, path="result"):
    """Where ``value`` departs from its ``recorded`` contents. Objects may have new attributes."""
    if type(value).__name__ == "Described":
        yield f"{path} is only a description: {value!r}"
    elif isinstance(recorded, str) or "frozenset" in recorded:
        if contents(value) != recorded:
            yield f"{path} is {contents(value)}, not {recorded}"
    elif "class" in recorded:
        if recorded["class"] not in (None, type(value).__name__):
            yield f"{path} is a {type(value).__name__}, not a {recorded['class']}"
        for name, attribute in recorded["attributes"].items():
            name = name if hasattr(value, name) else RENAMED.get(name, name)
            if hasattr(value, name):
                yield from differences(getattr(value, name), attribute, f"{path}.{name}")
            else:
                yield f"{path} lacks {name}"
    else:
        [(kind, items)] = recorded.items()
        if type(value).__name__ != kind or len(value) != len(items):
            yield f"{path} is {value!r}, not a {kind} of {len(items)}"
        elif kind == "dict":
            found = {repr(key): item for key, item in value.items()}
            for key, item in items.items():
                yield from differences(found.get(key), item, f"{path}[{key}]")
        else:
            for index, item in enumerate(items):
                yield from differences(value[index], item, f"{path}[{index}]")


def answers(result, data):
    """What the fitted model says of ``data``, as flat lists. This compiles."""
    found = {"log_likelihood": result.model.log_likelihood(result.params, data)}
    if hasattr(result.model, "predict"):
        found["predict"] = result.model.predict(result.params, data)
    return {
        name: [item for leaf in jax.tree.leaves(answer) for item in np.ravel(leaf).tolist()]
        for name, answer in found.items()
    }
