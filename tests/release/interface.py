"""Describes the public interface as JSON, and finds where today's departs from a description."""

import dataclasses
import dis
import enum
import functools
import importlib
import inspect
import re
import sys

import emjax as em

MODULES = [
    "emjax",
    *(f"emjax.{m}" for m in ["constraints", "priors", "datasets", "plot", "sklearn"]),
]
# Classes that users import by these paths: `Restarts`, and what hooks take and return.
IMPORTED = [
    "emjax.core.result.Restarts",
    "emjax.core.data.Rows",
    "emjax.core.table.Table",
    "emjax.core.family.Kernel",
    "emjax.core.errors.Flaw",
]
# Classes that users only receive from functions, so they may live in any module.
RETURNED = [
    *("Diagnosis", "CheckReport", "Failure", "Selection", "Candidate", "Info"),
    *("Ability", "Factors", "Modes", "Normal", "Posterior"),
]
# Methods that the manual offers, and that a class may have without a docstring of its own.
OFFERED = {
    *("predict", "posterior", "impute", "sample", "replace", "log_joints", "statistics"),
    *("permute", "split_merge", "__len__", "__iter__", "__bool__", "__call__", "__getitem__"),
}

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def find(path):
    """The object that a key of the description stands for."""
    if path in RETURNED:
        modules = [module for name, module in sys.modules.items() if name.startswith("emjax.")]
        found = [vars(module)[path] for module in modules if path in vars(module)]
        records = (cls for cls in found if dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"))
        return next(records, None)
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(module), name, None)


def describe_package():
    """Every public name, with its parameters and members."""
    exported = [f"{m}.{name}" for m in MODULES for name in importlib.import_module(m).__all__]
    return {path: describe(find(path)) for path in exported + IMPORTED + RETURNED}


def describe(value):
    if isinstance(value, enum.EnumType):
        return {"values": {member.name: member.value for member in value}}
    if not isinstance(value, type):
        return {"parameters": parameters(value)} if inspect.isfunction(value) else {}
    description = {"bases": public_bases(value)}
    if issubclass(value, Exception):
        return description
    members = {name: inspect.getattr_static(value, name, None) for name in public_members(value)}
    methods = [name for name, member in members.items() if is_method(member)]
    description["methods"] = {name: parameters(getattr(value, name)) for name in methods}
    description["attributes"] = [name for name in members if name not in methods]
    if value in (em.Model, em.Family):
        # How many starts a fit draws is tuning, which a release may change.
        flags = set(description["attributes"]) - {"default_restarts"}
        description["values"] = {name: repr(getattr(value(), name)) for name in sorted(flags)}
    if dataclasses.is_dataclass(value):  # Users read these and never make one.
        return description
    return description | {"parameters": parameters(value)}


def is_method(member):
    return inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)


def public_bases(cls):
    public = [base for base in cls.__mro__[1:-1] if base.__module__ == "builtins"]
    public += [base for base in cls.__mro__[1:] if getattr(em, base.__name__, None) is base]
    return [base.__name__ for base in public]


def public_members(cls):
    """What the API reference shows of a class, with the hooks and methods that it overrides."""
    shown = {
        name
        for name, member in vars(cls).items()
        if (is_method(member) or isinstance(member, property | functools.cached_property))
        and getattr(cls, name).__doc__
    }
    if section := re.search(r"^Attributes:\n((?: .*\n?)+)", inspect.getdoc(cls) or "", re.M):
        shown |= set(re.findall(r"^    (\w+):", section[1], re.M)) & member_names(cls)
    shown |= set(getattr(cls, "_fields", ()))
    # An argument that is kept under its own name, such as a mixture's `family`.
    shown |= {name for name, *_ in map(str.split, parameters(cls))} & member_names(cls)

    ours = [base for base in cls.__mro__ if base.__module__.startswith("emjax.")]
    shown |= {name for base in ours for name in vars(base) if name in OFFERED}
    for interface in (em.Model, em.Family):
        if issubclass(cls, interface):
            below = [base for base in ours if base not in interface.__mro__]
            shown |= {name for base in below for name in vars(base) if name in vars(interface)}
    return sorted(name for name in shown if name in OFFERED or not name.startswith("_"))


def member_names(cls):
    """Everything that a class defines, declares, or assigns to its instances in a method."""
    names = set(dir(cls))
    for base in cls.__mro__:
        names |= set(inspect.get_annotations(base))
        for method in filter(inspect.isfunction, vars(base).values()):
            names |= {i.argval for i in dis.get_instructions(method) if i.opname == "STORE_ATTR"}
    return names


def parameters(function):
    """Each parameter as "name KIND" or "name KIND default". Of a class, its constructor's."""
    if isinstance(function, type):
        constructor = function.__new__ if issubclass(function, tuple) else function.__init__
        return parameters(constructor)[1:]
    found = []
    for parameter in inspect.signature(function).parameters.values():
        default = "a function" if inspect.isfunction(parameter.default) else repr(parameter.default)
        words = [parameter.name, parameter.kind.name, default]
        found.append(" ".join(words[:2] if parameter.default is parameter.empty else words))
    return found


def breaks(value, recorded):
    """The ways in which ``value`` fails code that was written for the ``recorded`` description."""
    for base in recorded.get("bases", ()):
        if base not in public_bases(value):
            yield f"is no longer a {base}"
    if "parameters" in recorded:
        yield from parameter_breaks(parameters(value), recorded["parameters"])
    for name, expected in recorded.get("methods", {}).items():
        if not callable(method := getattr(value, name, None)):
            yield f"lacks the method {name}"
        else:
            yield from (f"{name} {text}" for text in parameter_breaks(parameters(method), expected))
    if attributes := recorded.get("attributes"):
        yield from (f"lacks {name}" for name in sorted(set(attributes) - member_names(value)))
    for name, expected in recorded.get("values", {}).items():
        if (found := describe(value)["values"].get(name)) != expected:
            yield f"{name} is {found}, not {expected}"


def parameter_breaks(today, recorded):
    """The ways in which a call that suits the ``recorded`` parameters could fail ``today``."""
    today, recorded = ([text.split(" ", 2) for text in texts] for texts in (today, recorded))
    by_name = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(today)}
    for place, (name, kind, *default) in enumerate(recorded):
        if kind in VARIADIC:
            # Modules without a constructor show (*args, **kwargs), but take their declared fields.
            if name not in ("args", "kwargs") and kind not in [entry[1] for entry in today]:
                yield f"no longer takes any number of {name}"
            continue
        if name not in by_name:
            yield f"no longer takes {name}"
            continue
        new_place, new_kind, new_default = by_name.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"takes {name} as {new_kind}"
        if kind in POSITIONAL and new_place != place:
            yield f"takes {name} at position {new_place}, not {place}"
        if default and new_default != default:
            yield f"has changed the default of {name} from {default[0]}"
    for name, (_, kind, default) in by_name.items():
        if not default and kind not in VARIADIC:
            yield f"now requires {name}"
