"""A fitted law's JSON file."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.atomic import PathLike, atomic_output, check_writable
from pgs_jax.laws.law import Fields, Law
from pgs_jax.materials.energies import ENERGIES, Energy
from pgs_jax.specimen.mounting import mounting_from

LAW_VERSION = 2
"""Format 1 has no relaxation and no mounting, and opens as an elastic law from an ideal test."""
_PLAIN = ("stress_unit", "length_unit", "thickness", "y_down", "source", "ranking", "verdict")


def check_law_path(path: PathLike) -> None:
    if Path(path).suffix.lower() != ".json":
        raise PgsError(
            f"{path}: a law is a JSON file. Give a name that ends in .json; `pgs convert` makes cards."
        )
    check_writable(path)


def save_law(law: Law, path: PathLike) -> None:
    """Write a law as JSON, whole or not at all."""
    check_law_path(path)
    entries: dict[str, Any] = {"format_version": LAW_VERSION, "kind": "law", "law": law.name}
    entries |= {"formula": law.energy.formula, "own_energy": law.energy is not ENERGIES.get(law.name)}
    entries |= {"parameters": law.parameters, "intervals": law.intervals, "loose": law.loose}
    entries |= {"relaxation": law.relaxation, "mounting": law.mounting.stored()}
    entries |= {"stretch_range": law.stretch_range} | {name: getattr(law, name) for name in _PLAIN}
    if law.fields is not None:
        entries["fields"] = {name: values.tolist() for name, values in law.fields._asdict().items()}
    text = json.dumps(entries, indent=2, allow_nan=False)
    # A list of numbers takes one line. Text holds no raw line break, so it cannot match.
    text = re.sub(r"\[\n[-+.,\de\s]*\]", lambda match: json.dumps(json.loads(match[0])), text)
    with atomic_output(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def load_law(path: PathLike, *, energy: Energy | None = None) -> Law:
    """Read what `save_law` or `pgs fit` wrote. A law of your own needs its `energy` again."""
    try:
        return _law_from(json.loads(Path(path).read_text(encoding="utf-8-sig")), energy)
    except PgsError as error:
        raise PgsError(f"{path}: {error}") from None
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise PgsError(
            f"{path}: cannot be read as a law ({cause}). Give a file that `pgs fit` wrote."
        ) from None


def _law_from(entries: dict[str, Any], energy: Energy | None) -> Law:
    if entries["kind"] != "law":
        raise ValueError(f"its kind is {entries['kind']!r}")
    if (version := entries["format_version"]) not in range(1, LAW_VERSION + 1):
        raise PgsError(
            f"it has format_version {version}, and this pgs-jax reads 1 to {LAW_VERSION}. Upgrade pgs-jax."
        )
    if not (energy := energy or (None if entries.get("own_energy") else ENERGIES.get(entries["law"]))):
        raise PgsError(
            f"{entries['law']!r} is no law of pgs-jax's own. Use `pgs.load_law(path, energy=...)`."
        )
    parameters = {name: float(value) for name, value in entries["parameters"].items()}
    wanted = [*energy.names, *["angle"] * energy.directed]
    if not set(wanted) <= set(parameters) <= {*wanted, "angle"}:
        raise PgsError(f"{energy.name} takes {', '.join(wanted)}, but the file has {', '.join(parameters)}.")
    for name, value in parameters.items():
        low, high = energy.limits(name)
        if not (math.isfinite(value) and low <= value <= high):
            raise PgsError(f"{name} is {value}, but must be finite and from {low:.4g} to {high:.4g}.")
    intervals, stretch_range = (
        {name: (float(low), float(high)) for name, (low, high) in entries.get(key, {}).items()}
        for key in ("intervals", "stretch_range")
    )
    return Law(
        energy=energy,
        parameters=parameters,
        intervals=intervals,
        loose=tuple(entries.get("loose", ())),
        stretch_range=stretch_range,
        relaxation=_relaxation_from(entries.get("relaxation", [])),
        mounting=mounting_from(entries.get("mounting", {})),
        fields=_fields_from(entries["fields"]) if "fields" in entries else None,
        **{name: entries[name] for name in _PLAIN if name in entries},
    )


def _relaxation_from(entries: Any) -> tuple[tuple[float, ...], ...]:
    terms = tuple((float(share), float(time)) for share, time in entries)
    if not all(share >= 0 and 0 < time < math.inf for share, time in terms) or sum(g for g, _ in terms) >= 1:
        raise PgsError("relaxation needs pairs [g, tau], with positive times and shares that sum to under 1.")
    return terms


def _fields_from(entries: dict[str, Any]) -> Fields:
    fields = Fields(
        *(np.array(entries[name], int if name == "triangles" else float) for name in Fields._fields)
    )
    count, shapes = len(fields.points), [each.shape for each in fields]
    if shapes != [(count, 2), (len(fields.triangles), 3), (count,), (count,)]:
        raise ValueError(f"its fields have the shapes {shapes}")
    in_range = 0 <= fields.triangles.min() <= fields.triangles.max() < count and fields.stiffness.min() > 0
    if not (in_range and all(np.isfinite(each).all() for each in fields)):
        raise ValueError("its fields hold values that are out of range")
    return fields
