"""Laws, models and data are easily given for each other. Say which was given, and what it is good for."""

import os
from typing import NamedTuple

from pgs_jax.errors import PgsError


class Kind(NamedTuple):
    title: str
    source: str
    """The functions that return one."""
    use: str = ""
    """Which commands take its file."""


_FOR_DATA = "`pgs fit` and `pgs train` take data, and `pgs predict` takes it after the material"
KINDS = {
    "law": Kind("a fitted law", "`fit` or `load_law`", "`pgs predict` and `pgs convert` take a law"),
    "model": Kind(
        "a learnt model",
        "`train` or `load_model`",
        "`pgs predict` and `pgs convert` take a model, and `pgs fit` takes it after --model",
    ),
    "checkpoint": Kind("an unfinished training", "`train`", "The same `pgs train` command finishes it"),
    "measurement": Kind("displacement data", "`read`, `load` or `smooth`", _FOR_DATA),
    "smoothed": Kind("smoothed data", "`smooth`", _FOR_DATA),
    "prediction": Kind("a prediction", "`predict`", "`pgs convert` exports a prediction"),
    "mesh": Kind("a mesh", "`read_mesh`"),
    "curve": Kind("a curve", "`read_curves`"),
}
"""By the `kind` that a file states, which is also its class's name in lower case."""


def require(value: object, argument: str, *wanted: str) -> None:
    """Refuse an object that is none of the wanted kinds. Classes go by name, as they lie in higher layers."""
    ours = [each.__name__.lower() for each in type(value).__mro__ if each.__module__.startswith("pgs_jax.")]
    if set(ours) & set(wanted):
        return
    titles = [KINDS[name].title for name in ours if name in KINDS]
    other = "a file's name" if isinstance(value, str | os.PathLike) else f"of type {type(value).__name__}"
    choices = "; or ".join(f"{KINDS[name].title}, from {KINDS[name].source}" for name in wanted)
    raise PgsError(f"`{argument}` is {titles[0] if titles else other}, but must be {choices}.")
