"""Keeps the path at which release 0.1 offered `Table`. New code imports it from `emjax.typing`."""

from emjax.core.data.table import Table

__all__ = ["Table"]
