"""Teaches mkdocstrings the conventions of emjax's source. `mkdocs.yml` loads this file."""

import re

import griffe


class Conventions(griffe.Extension):
    """Adjusts the docstrings that griffe has read, before they are rendered."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Rename the section ``Example`` to ``Examples``, where griffe recognises doctests.

        Under any other title the text is Markdown, in which ``>>>`` starts three nested quotes.
        """
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^Example:$", "Examples:", obj.docstring.value, flags=re.M
            )

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        """Use the ``#:`` comment above a constant as its docstring, as Sphinx does."""
        if attr.docstring or not attr.lineno:
            return
        comment: list[str] = []
        for line in reversed(attr.module.lines[: attr.lineno - 1]):
            if not line.lstrip().startswith("#:"):
                break
            comment.insert(0, line.lstrip().removeprefix("#:").strip())
        if comment:
            attr.docstring = griffe.Docstring("\n".join(comment), parent=attr)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Hide `Module`'s constructor, or ``EM()`` would show as ``EM(*args, **kwargs)``."""
        if cls.path == "emjax.core.module.Module":
            cls.del_member("__init__")

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """Give a method without a docstring that of the method which it overrides."""
        if func.docstring or func.name == "__init__" or not isinstance(func.parent, griffe.Class):
            return
        for base in func.parent.mro():
            if func.name in base.members and (docstring := base.members[func.name].docstring):
                func.docstring = docstring
                return
