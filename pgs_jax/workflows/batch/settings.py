"""The flags of every step, as one object, and how a table's cells change them."""

import dataclasses
import re
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from pgs_jax.data import MILLIMETRES
from pgs_jax.errors import PgsError
from pgs_jax.io.readers.curves import CurveOptions
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables import cells
from pgs_jax.io.readers.tables.units import standard_unit
from pgs_jax.laws.config import FitConfig
from pgs_jax.learning.config import TrainConfig
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.workflows.track import TrackConfig

Read = Callable[[str], float]

_IN_MILLIMETRES = ("thickness", "specimen_size", "gauge_lengths", "overhang", "scale")
_OWN_UNITS = {"subset": "px", "step": "px", "time_offset": "s", "frame_rate": "Hz", "tines": "mm"}
_YES, _NO = "yes y true 1 x on ja wahr oui vrai si", "no n false 0 off nein falsch non faux"


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """The settings of each step. `training` takes what it shares with `fitting` from there."""

    tracking: TrackConfig = field(default_factory=TrackConfig)
    reading: ReadOptions = field(default_factory=ReadOptions)
    smoothing: SmoothConfig = field(default_factory=SmoothConfig)
    fitting: FitConfig = field(default_factory=FitConfig)
    curves: CurveOptions = field(default_factory=CurveOptions)
    training: TrainConfig = field(default_factory=TrainConfig)
    train: bool = False


def training_of(config: RunConfig) -> TrainConfig:
    shared = {name: value for name, value in vars(config.fitting).items() if hasattr(config.training, name)}
    return dataclasses.replace(config.training, **shared)


@cache
def flag_homes() -> dict[str, tuple[str, str, Any]]:
    """Each flag's step, its field there, and its type. `preset` is smoothing's, so training's is renamed."""
    homes: dict[str, tuple[str, str, Any]] = {"train": ("", "train", bool)}
    for step, kind in get_type_hints(RunConfig).items():
        for name, hint in get_type_hints(kind).items() if dataclasses.is_dataclass(kind) else ():
            homes.setdefault(
                "train_preset" if (step, name) == ("training", "preset") else name, (step, name, hint)
            )
    return homes


def changed(config: RunConfig, flags: Mapping[str, Any]) -> RunConfig:
    """With some flags' values. Each step checks its own."""
    by_step: dict[str, dict[str, Any]] = {}
    for flag, value in flags.items():
        step, name, _ = flag_homes()[flag]
        by_step.setdefault(step, {})[name] = value
    if {"specimen_size", "gauge_lengths"} & set(flags):  # one replaces the other, as they are one setting
        by_step["reading"] = {"specimen_size": None, "gauge_lengths": None} | by_step["reading"]
    own = by_step.pop("", {})
    steps = {step: dataclasses.replace(getattr(config, step), **values) for step, values in by_step.items()}
    return dataclasses.replace(config, **own, **steps)


def flag_values(config: RunConfig) -> dict[str, Any]:
    return {
        flag: getattr(getattr(config, step, config), name) for flag, (step, name, _) in flag_homes().items()
    }


def given_flags(config: RunConfig, *steps: str) -> dict[str, Any]:
    """The flags that differ from their defaults, as JSON values: of some steps, or of all."""
    flags, usual = {}, flag_values(RunConfig())
    for flag, value in flag_values(config).items():
        if value != usual[flag] and (flag_homes()[flag][0] in steps or not steps):
            flags[flag] = (
                str(value) if isinstance(value, Path) else list(value) if isinstance(value, tuple) else value
            )
    return flags


def value_of(flag: str, text: str, unit: str | None, read: Read) -> Any:
    """A cell's value for a flag. `unit` is the column's, and `read` gives the value of a number in it."""
    hint = flag_homes()[flag][2]
    if flag in _IN_MILLIMETRES:
        stated = re.fullmatch(r"([\d.].*?)\s*([^\W\d][^\d\s.,;]*)", text)
        text, unit = (stated[1], stated[2]) if stated else (text, unit)
        length = standard_unit(
            re.sub(r"(?i)\s*(/|per)\s*(px|pixel)$", "", unit or "mm") if flag == "scale" else unit or "mm"
        )
        if length not in MILLIMETRES:
            raise PgsError(f"{flag} is in {unit!r}. Give it in one of {', '.join(MILLIMETRES)}.")
        value, factor = _parsed(hint, text, flag, read), MILLIMETRES[str(length)]
        return tuple(each * factor for each in value) if isinstance(value, tuple) else value * factor
    if unit and unit != _OWN_UNITS.get(flag):
        raise PgsError(
            f"{flag} cannot be given in {unit!r}. Give it as its flag takes it, and drop the unit."
        )
    return _parsed(hint, text, flag, read)


def _parsed(hint: Any, text: str, flag: str, read: Read) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return _parsed(arguments[0], text, flag, read)
    if origin is tuple:
        return _several(arguments, text, flag, read)
    if origin is Literal:
        choices = {str(each).casefold(): each for each in arguments}
        if (key := text.casefold().removesuffix(".0")) not in choices:
            raise PgsError(f"{flag} is {text!r}, but must be one of {', '.join(choices)}.")
        return choices[key]
    if hint is bool:
        if text.casefold() not in f"{_YES} {_NO}".split():
            raise PgsError(f"{flag} is {text!r}, but must be yes or no.")
        return text.casefold() in _YES.split()
    if hint in (int, float):
        return _number(hint, text, flag, read)
    return Path(text.replace("\\", "/")) if hint is Path else text


def _several(kinds: tuple[Any, ...], text: str, flag: str, read: Read) -> tuple[Any, ...]:
    """Values with spaces, semicolons, commas or a times sign between them."""
    if kinds[-1] is Ellipsis:
        return tuple(_parsed(kinds[0], part.strip(), flag, read) for part in re.split(r"[;\s]+|,\s", text))
    parts = [part.strip(",") for part in re.split("[\\s;x\N{MULTIPLICATION SIGN}]+", text.strip("()[]"))]
    if len(parts) == 1 and "." in text and not cells.is_number(parts[0]):  # 1,402.5 may be one number
        parts = parts[0].split(",")
    if len(parts) != len(kinds):
        raise PgsError(f"{flag} is {text!r}, but must be {len(kinds)} numbers with spaces between them.")
    return tuple(_parsed(kind, part, flag, read) for kind, part in zip(kinds, parts, strict=True))


def _number(kind: type, text: str, flag: str, read: Read) -> Any:
    joined = text.replace(" ", "\N{NO-BREAK SPACE}")  # in a lone number, a space can only part thousands
    value = read(joined) if cells.is_number(joined) else float("nan")
    if (
        not abs(value) < 1e300
        or (kind is int and value != int(value))
        or text.casefold() in ("true", "false")
    ):
        raise PgsError(f"{flag} is {text!r}, but must be a {'whole ' * (kind is int)}number.")
    return kind(value)
