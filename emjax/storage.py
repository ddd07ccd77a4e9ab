"""Saving and loading results."""

import os
from collections.abc import Callable

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.errors import USE_FLOAT64, PrecisionWarning, warn
from emjax.core.io import archive, codec, pytrees
from emjax.core.model import Model
from emjax.core.module import rebuild
from emjax.core.problem import check_model
from emjax.core.result import Result
from emjax.core.types import Params


def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a whole result, with its model and method, to one file.

    The write is atomic: if it fails, an earlier file at ``path`` stays as it was. Functions inside
    a model or a method are saved as a description only.

    Args:
        path: the file to write, in a folder that exists.
        result: what `emjax.fit` returned.

    Example:
        >>> import emjax as em
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful"))
        >>> em.save("faithful.emjax", result)
        >>> em.load("faithful.emjax") == result
        True
    """
    if not isinstance(result, Result):
        raise TypeError(f"em.save(path, result) takes a Result, not a {type(result).__name__}.")
    archive.write(path, "result", {"result": _map_params(pytrees.store, result)})


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Result:
    """Read a result that `save` wrote. No code in the file is ever run.

    Args:
        path: the file to read.
        model: needed if the model is a user's own, or holds a function or a user's family. It
            supplies that code, and all values come from the file.

    Returns:
        The `Result`, with its model and method. If the parameters' structure needs a class that
        has not been imported, or a function that a file cannot hold, they come back as nested
        dicts with the same names, and a warning says so.

    Raises:
        ValueError: if the file is foreign, damaged or from a newer version, or needs ``model``.

    Example:
        >>> import emjax as em
        >>> x = em.datasets.load("faithful")
        >>> em.save("faithful.emjax", em.fit(em.Mixture(em.Gaussian(), 2), x))
        >>> round(float(em.load("faithful.emjax").log_likelihood))
        -1130
    """
    supplied = None
    if model is not None:
        check_model(model)
        supplied = {"result": rebuild(Result, {"model": model})}
    result = archive.read(path, "result", supplied)["result"]
    if lacking := codec.undecoded(result.model):
        raise ValueError(
            f"The model in {os.fspath(path)!r} needs code that a file cannot hold: {lacking[0]}. "
            "Pass the same model, as in em.load(path, model=...)."
        )
    if model is not None and type(model) is not type(result.model):
        raise ValueError(
            f"model is a {type(model).__name__}, but the file holds a fit of {result.model!r}."
        )
    try:
        result = _map_params(pytrees.restore, result)
    except pytrees.UnavailableError as lacking_code:
        warn(
            f"The parameters in {os.fspath(path)!r} come back as nested dicts, because their own "
            f"structure needs {lacking_code}. The model's methods and init= accept the dicts.",
            UserWarning,
        )
        result = _map_params(pytrees.restore_as_dicts, result)
    if result.objective.dtype.itemsize > numerics.float_dtype().itemsize:
        warn(
            "This result was fitted in float64. Its arrays stay whole, in NumPy, but JAX will "
            f"round them when it computes; to prevent that, {USE_FLOAT64}.",
            PrecisionWarning,
        )
        return result
    # Put the fit's arrays on the device, as `fit` does. The model and the method keep NumPy's.
    arrays = result.replace(model=None, method=None)
    arrays = jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, arrays)
    return arrays.replace(model=result.model, method=result.method)


def _map_params(function: Callable[[Params], Params], result: Result) -> Result:
    """Apply ``function`` to the best parameters, and to those of all the restarts."""
    restarts = result.restarts.replace(params=function(result.restarts.params))
    return result.replace(params=function(result.params), restarts=restarts)
