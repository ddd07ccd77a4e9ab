"""Small real data sets, exported from R and its packages datasets, MASS, AER, psych, mixtools."""

from importlib import resources
from typing import NamedTuple

import numpy as np

__all__ = ["info", "load", "names"]


class Info(NamedTuple):
    """What a data set holds, who collected or published it, and the names of its columns."""

    description: str
    credit: str
    columns: tuple[str, ...]


# The description and the credit of each data set.
_CATALOGUE = {
    "affairs": (
        "Extramarital affairs in a year, censored at 0, and five predictors",
        "Fair (1978)",
    ),
    "airquality": (
        "Daily air quality in New York, May to September 1973, with missing cells",
        "Chambers, Cleveland, Kleiner and Tukey (1983)",
    ),
    "attitude": ("Clerical staff's ratings in 30 departments", "Chatterjee and Price (1977)"),
    "deaths": ("On how many days each number of death notices appeared", "Hasselblad (1969)"),
    "discoveries": (
        "Great inventions and discoveries a year, 1860 to 1959",
        "The World Almanac and Book of Facts (1975); McNeil (1977)",
    ),
    "eustock": ("Daily closes of four European stock indices, 1991 to 1998", "Erste Bank AG"),
    "faithful": ("Old Faithful's eruptions and waiting times, in minutes", "Härdle (1991)"),
    "galaxies": (
        "Velocities of 82 galaxies in Corona Borealis, in km/s",
        "Postman, Huchra and Geller (1986); Roeder (1990)",
    ),
    "geyser": ("299 consecutive eruptions of Old Faithful", "Azzalini and Bowman (1990)"),
    "lsat6": ("Right and wrong answers to five test items", "Bock and Lieberman (1970)"),
    "nile": ("The annual flow of the Nile at Aswan, 1871 to 1970", "Cobb (1978)"),
    "tone": ("A musician's tuning of octaves with stretched overtones", "Cohen (1980)"),
}


def names() -> list[str]:
    """List the bundled data sets.

    Returns:
        The names that `load` and `info` accept.

    Example:
        >>> import emjax as em
        >>> em.datasets.names()[:3]
        ['affairs', 'airquality', 'attitude']
    """
    return list(_CATALOGUE)


def load(name: str) -> np.ndarray:
    """Load a bundled data set.

    Args:
        name: one of `names`.

    Returns:
        A new float array ``(n, d)``, with NaN where a value is missing.

    Example:
        >>> import emjax as em
        >>> em.datasets.load("faithful").shape
        (272, 2)
    """
    return np.genfromtxt(_lines(name)[1:], delimiter=",", ndmin=2)


def info(name: str) -> Info:
    """Describe a bundled data set.

    Args:
        name: one of `names`.

    Returns:
        A named tuple of its ``description``, its ``credit`` and the names of its ``columns``.

    Example:
        >>> import emjax as em
        >>> em.datasets.info("faithful").columns
        ('eruptions', 'waiting')
    """
    columns = tuple(_lines(name)[0].split(","))
    return Info(*_CATALOGUE[name], columns)


def _lines(name: str) -> list[str]:
    if name not in _CATALOGUE:
        raise ValueError(f"There is no data set {name!r}; the names are {', '.join(_CATALOGUE)}.")
    return resources.files(__name__).joinpath(f"{name}.csv").read_text("utf-8").splitlines()
