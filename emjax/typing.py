"""The types that the hooks of `Model`, `Family` and `Method` take and return.

Import them from here: the modules that define them may move.
"""

from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Kernel
from emjax.core.method import Report
from emjax.core.problem import Problem
from emjax.core.result import Restarts

__all__ = ["Flaw", "Kernel", "Problem", "Report", "Restarts", "Rows", "Table"]
