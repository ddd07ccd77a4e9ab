"""Immutable values that are pytrees: the base of models, families and methods."""

import functools
import inspect
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# The attribute in which a finished module keeps its pytree children and its static structure.
_FLATTENED = "_flattened"
# Marks the place of a pytree child among the static values.
_CHILD = object()


class _FreezeAfterInit(type):
    """The metaclass that makes a `Module` immutable once its ``__init__`` has returned."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)._seal()


class Module(metaclass=_FreezeAfterInit):
    """An immutable value. Every subclass is a pytree, with no decorator.

    Set attributes in ``__init__``, or declare them as annotations and leave ``__init__`` out.
    Floats and arrays among them are leaves, so changing one never recompiles. Everything else is
    static and must be hashable.
    """

    #: The attributes that compiled code does not need, such as the names of categories.
    #: `for_device` sets them to None.
    host_only: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)

    def __init__(self, *args: object, **kwargs: object) -> None:
        names = _declared_fields(type(self))
        given = dict(zip(names, args, strict=False))
        defaults = {name: getattr(self, name) for name in names if hasattr(self, name)}
        values = defaults | given | kwargs
        if len(args) > len(names) or given.keys() & kwargs.keys() or set(values) != set(names):
            raise TypeError(f"{type(self).__name__}() takes the arguments ({', '.join(names)}).")
        vars(self).update(values)

    def replace(self, **changes: object) -> Self:
        """Make a copy with some attributes changed, without calling ``__init__``.

        Args:
            **changes: the new values, by attribute.

        Returns:
            The copy.
        """
        current = attributes(self)
        if unknown := [name for name in changes if not hasattr(self, name)]:
            raise TypeError(f"{type(self).__name__} has no attribute {unknown[0]!r}.")
        return rebuild(type(self), current | changes)

    def _seal(self) -> Self:
        """Flatten this module and make it immutable. Changes the module, and returns it."""
        # Decide here, once, which values are pytree children. JAX may later put any object in the
        # place of a leaf, and it expects the structure to stay the same when it does.
        values, structure = jax.tree.flatten(attributes(self), is_leaf=is_module)
        static = tuple(_CHILD if _is_child(value) else value for value in values)
        children = tuple(v for v, kept in zip(values, static, strict=True) if kept is _CHILD)
        try:
            hash(static)
        except TypeError as error:
            raise TypeError(
                f"The attributes of {type(self).__name__} must be numbers, arrays, hashable "
                f"values, or tuples, lists and dicts of these: {error}."
            ) from None
        vars(self)[_FLATTENED] = children, (structure, static)
        return self

    @classmethod
    def _unflatten(cls, layout: Any, children: Iterable[object]) -> Self:
        structure, static = layout
        children = tuple(children)
        remaining = iter(children)
        values = [next(remaining) if value is _CHILD else value for value in static]
        self = object.__new__(cls)
        vars(self).update(structure.unflatten(values), **{_FLATTENED: (children, layout)})
        return self

    def __setattr__(self, name: str, value: object) -> None:
        if _FLATTENED in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; use .replace({name}=...).")
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        ours, theirs = jax.tree.leaves(self), jax.tree.leaves(other)
        structure: Any = jax.tree.structure(self)
        return structure == jax.tree.structure(other) and all(
            a is b or np.array_equal(a, b, equal_nan=True)
            for a, b in zip(ours, theirs, strict=True)
        )

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (type(self), attributes(self))

    def __repr__(self) -> str:
        values = attributes(self)
        if type(self).__init__ is Module.__init__:
            defaults = dict.fromkeys(values, inspect.Parameter.empty)
        else:
            parameters = inspect.signature(type(self).__init__).parameters
            defaults = {name: p.default for name, p in parameters.items() if name in values}
        shown = [
            f"{name}={_short_repr(values[name])}"
            for name, default in defaults.items()
            if _short_repr(values[name]) != _short_repr(default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


_CHILD_TYPES = (Module, float, np.floating, jax.Array, jax.ShapeDtypeStruct)


def attributes(module: Module) -> dict[str, Any]:
    """Return a module's instance attributes by name."""
    return {name: value for name, value in vars(module).items() if name != _FLATTENED}


def rebuild(cls: type[T], values: dict[str, Any]) -> T:
    """Make a module of class ``cls`` with the attributes ``values``, without its ``__init__``."""
    module: Any = object.__new__(cls)
    vars(module).update(values)
    return module._seal()


def for_device(tree: T) -> T:
    """Set the `host_only` attributes in ``tree`` to None, so that they cause no recompilation."""

    def strip(value: Any) -> Any:
        if not is_module(value) or not _has_host_only_values(value):
            return value
        kept = for_device(attributes(value) | dict.fromkeys(value.host_only))
        return rebuild(type(value), kept)

    return strip(tree) if is_module(tree) else jax.tree.map(strip, tree, is_leaf=is_module)


def _has_host_only_values(module: Module) -> bool:
    children = _flatten(module)[0]
    own = any(vars(module).get(name) is not None for name in module.host_only)
    return own or any(is_module(child) and _has_host_only_values(child) for child in children)


def submodules(module: Module) -> Iterator[Module]:
    """Yield every module that ``module`` holds, at any depth."""
    for child in filter(is_module, _flatten(module)[0]):
        yield child
        yield from submodules(child)


def _flatten(module: Module) -> tuple[Any, Any]:
    return vars(module)[_FLATTENED]


def is_module(value: object) -> bool:
    """Whether ``value`` is a `Module`. As ``is_leaf``, this stops a walk at nested modules."""
    return isinstance(value, Module)


def is_built_in(value: object) -> bool:
    """Whether a value holds only emjax's own modules and functions, and no code of a user's."""
    if not (is_module(value) or callable(value)):
        return True
    code = type(value) if is_module(value) else value
    if not str(getattr(code, "__module__", "")).startswith("emjax."):
        return False
    parts = attributes(value) if isinstance(value, Module) else {}
    return all(map(is_built_in, jax.tree.leaves(parts, lambda x: is_module(x) or callable(x))))


def _is_child(value: object) -> bool:
    """Whether a value is a pytree child, which JAX traces, as opposed to a static value."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufc"
    return isinstance(value, _CHILD_TYPES)


@functools.lru_cache(1024)
def _declared_fields(cls: type) -> tuple[str, ...]:
    """List the annotated attributes, which are the arguments of the default constructor."""
    hints: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        hints |= inspect.get_annotations(base)
    return tuple(name for name, hint in hints.items() if "ClassVar" not in str(hint))


def _short_repr(value: object) -> str:
    if isinstance(value, np.ndarray | jax.Array):
        if value.size > 4 or isinstance(value, jax.core.Tracer):
            return f"<array {value.shape}>"
        return np.array2string(np.asarray(value), precision=4, separator=", ").replace("\n", "")
    return getattr(value, "__name__", None) or repr(value)
