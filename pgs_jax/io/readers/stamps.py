"""Clocks and dates in the names of a series' files."""

import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pgs_jax.io.readers.vendors.cellscale import time_in_name

_DAY = 86_400
_DATE = r"(?P<year>(?:19|20)\d\d)[-_.]?(?P<month>[01]\d)[-_.]?(?P<day>[0-3]\d)(?:[-_ T.]{0,3}| at )"
_TIME = r"(?P<hour>[0-2]\d){0}(?P<minute>[0-5]\d){0}(?P<second>[0-5]\d)"
_FRACTION = r"(?:(?P<mark>[-_.,s]?)(?P<fraction>(?<=[.,])\d{1,9}|\d{3}|\d{6}))?(?!\d)"
_DATED = re.compile(r"(?<!\d)" + _DATE + _TIME.format("[-_.:hm]?") + _FRACTION)
_CLOCK = re.compile(r"(?<!\d)" + _TIME.format("[-_.:hm]") + _FRACTION)
_SIX_DIGITS = re.compile(r"(?<!\d)" + _TIME.format("") + _FRACTION)
_UNIX = re.compile(r"(?<!\d)(?P<second>1\d{9})(?P<mark>[.,]?)(?P<fraction>(?<=[.,])\d+|(?:\d{3}){0,3})(?!\d)")


class Stamps(NamedTuple):
    """The times that F names state."""

    seconds: np.ndarray
    """(F,)"""
    rest: list[str]
    """Each name without its time and its ending."""
    on_machine_clock: bool = False
    """Whether they count from the start of the testing machine's record, as CellScale's do."""


def stamps_in_names(paths: Sequence[Path]) -> Stamps | None:
    """None unless every name states a time, and the times differ."""
    seconds = np.array([time_in_name(path.name) for path in paths])
    if len(paths) > 1 and np.isfinite(seconds).all() and np.ptp(seconds):
        return Stamps(seconds, [path.stem.rsplit(".", 2)[0] for path in paths], on_machine_clock=True)
    for form in (_DATED, _UNIX, _CLOCK, _SIX_DIGITS):
        matches = [_last_match(form, path.stem) for path in paths]
        if len(paths) < 2 or not all(matches):
            continue
        found = [match for match in matches if match]
        try:
            stamps = _stamps(found)
        except ValueError:  # such as a 31st of February: the digits are no date
            continue
        if np.ptp(stamps.seconds) and (form is not _SIX_DIGITS or _reads_as_clock(found, stamps.seconds)):
            return stamps
    return None


def _last_match(form: re.Pattern[str], stem: str) -> re.Match[str] | None:
    """A date in another order, such as 01-03-26, can look like a time, but stands before it."""
    matches = (form.match(stem, start) for start in reversed(range(len(stem))))
    return next(filter(None, matches), None)


def _stamps(matches: list[re.Match[str]]) -> Stamps:
    whole = np.array([_whole_seconds(match) for match in matches])
    if "hour" in matches[0].groupdict() and "day" not in matches[0].groupdict():
        whole = _past_midnight(whole)
    fractions = np.array([float(f"0.{match['fraction'] or 0}") for match in matches])
    # Digits after a hyphen or an underscore may count the images, over the series or within each second.
    in_order = fractions[np.lexsort((fractions, whole))]
    counts = (np.diff(in_order) > 0).all() or (fractions.max() < 0.1 and len(set(whole)) < len(whole))
    if counts and matches[0]["mark"] in ("-", "_"):
        return Stamps(
            whole, [each.string[: each.start()] + each.string[each.end("second") :] for each in matches]
        )
    return Stamps(
        whole + fractions, [each.string[: each.start()] + each.string[each.end() :] for each in matches]
    )


def _whole_seconds(match: re.Match[str]) -> float:
    parts = {name: int(text) for name, text in match.groupdict().items() if name not in ("mark", "fraction")}
    if "hour" not in parts:
        return float(parts["second"])
    time = datetime.time(parts["hour"], parts["minute"], parts["second"])
    days = datetime.date(parts["year"], parts["month"], parts["day"]).toordinal() if "day" in parts else 0
    return float(
        (days and days - datetime.date(2000, 1, 1).toordinal()) * _DAY
        + 3600 * time.hour
        + 60 * time.minute
        + time.second
    )


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Times of day (F,), counted on into the next day. The longest gap is taken to lie outside the test."""
    rising = np.sort(seconds)
    start = rising[np.diff(rising, prepend=rising[-1] - _DAY).argmax()]
    return np.where(seconds < start, seconds + _DAY, seconds)


def _reads_as_clock(matches: list[re.Match[str]], seconds: np.ndarray) -> bool:
    """Six digits may as well be a counter. They are a clock if they step more evenly as one."""
    numbers = np.array([float(match["hour"] + match["minute"] + match["second"]) for match in matches])

    def unevenness(values: np.ndarray) -> float:
        steps = np.diff(np.unique(np.floor(values)))
        return float(steps.max() / np.median(steps)) if len(steps) else 1.0

    return unevenness(seconds) <= 3 and unevenness(numbers) > 1.5 * unevenness(seconds)
