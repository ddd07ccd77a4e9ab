"""Users' data: how it is read, validated, summarised and laid out for a model."""

from emjax.core.data.containers import Data, Rows

__all__ = ["Data", "Rows"]
