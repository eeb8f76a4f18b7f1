"""Which columns of a table hold a stress-stretch curve, and in which measures their names say they are."""

import re
from typing import NamedTuple

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.curve_units import kilopascals_in, says_no_unit, strain_in, unit_ending
from pgs_jax.io.readers.tables.rows import Header
from pgs_jax.io.readers.tables.units import MILLIMETRES, NEWTONS, SECONDS

ROLES = (
    "strain",
    "stress",
    "strain2",
    "stress2",
    "extension",
    "force",
    "extension2",
    "force2",
    "time",
    "protocol",
    "lateral",
)

_NAMES = {
    "stress": r"stress|spannung|contrainte|sigma|\N{GREEK SMALL LETTER SIGMA}|piola|cauchy"
    r"|^pk[12]|^[ps](11|22|xx|yy)$",
    "strain": r"strain|stretch|dehnung|lambda|^eps|^gamma|amountofshear|^e(11|22)$"
    r"|^[\N{GREEK SMALL LETTER LAMDA}\N{GREEK SMALL LETTER EPSILON}\N{GREEK SMALL LETTER GAMMA}]",
    "force": r"force|load|kraft",
    "extension": r"extension|displacement|elongation|travel|crosshead|position|stroke",
    "time": r"time|^zeit|^t$",
    "protocol": r"^(setname|protocol)$",
    "lateral": r"(lateral|transverse|thickness|quer).*(stretch|strain|dehnung)",
}
_DERIVED = r"rate|modulus|energy|std|error|sem$|deviation"
_COMPRESSIVE = r"compress|^comp(stress|strain|load|force)|druck|stauch"
_REMARKS = r"[xyz12]{1,2}$|axial|transverse|lateral|mean|average|avg"
"""Brackets may hold these, or the measure, in place of a unit: "Stress (true)"."""
_MEASURES = {
    "stress": {
        "second-piola": r"second|2nd|pk2",
        "nominal": r"nom|^eng|engineering|piola|^pk1|^p(11|22|xx|yy)$",
        "cauchy": r"true|cauchy",
    },
    "strain": {
        "stretch": r"stretch|lambda|\N{GREEK SMALL LETTER LAMDA}",
        "green": r"green|lagrang",
        "engineering": r"nom|^eng|engineering",
        "true": r"true|log|hencky",
    },
}


class Column(NamedTuple):
    index_: int
    name: str
    unit: str | None
    measure: str | None
    """As its name says."""
    compressive: bool
    """Whether its name says so."""

    @property
    def has_unit(self) -> bool:
        return not says_no_unit(self.unit)


def column_of(header: Header, index: int, role: str) -> Column:
    name, unit = header.names[index], _unit_of(header, index)
    remark = re.sub(r"\W", "", (unit or "").casefold())
    words = header.keys[index] + remark
    role = "strain" if role == "lateral" else role
    measures = _MEASURES.get(role.removesuffix("2"), {})
    measure = next(
        (
            each
            for each, pattern in measures.items()
            if re.search(pattern, words) or re.search(pattern, header.keys[index])
        ),
        None,
    )
    remarks = "|".join([_REMARKS, _COMPRESSIVE, *measures.values()])
    if role.startswith("strain") and ("%" in name + (unit or "") or re.search(r"percent|pct", words)):
        unit = "%"
    elif (
        measures
        and re.fullmatch(rf"({remarks})[a-z]*", remark)
        and not (strain_in(unit) or kilopascals_in(unit))
    ):
        unit = None
    return Column(index, name or f"column {index + 1}", unit, measure, bool(re.search(_COMPRESSIVE, words)))


def candidates(header: Header) -> dict[str, list[int]]:
    """The columns that could play each role, those along x first."""
    found: dict[str, list[int]] = {role: [] for role in _NAMES}
    for index, key in enumerate(header.keys):
        if role := None if re.search(_DERIVED, key) else _role(key, _unit_of(header, index)):
            found[role].append(index)
    return {role: sorted(own, key=lambda index: _axis(header.keys[index])) for role, own in found.items()}


def holds_curve(header: Header) -> bool:
    found = candidates(header)
    return bool((found["stress"] or found["force"]) and (found["strain"] or found["extension"]))


def chosen_columns(header: Header, axes: int, given: dict[str, int]) -> dict[str, Column]:
    """For a curve on one axis or two. A stress is preferred to a force, and a strain to an extension."""
    found, roles = candidates(header), dict(given)
    if axes == 2 and len(found["strain"]) == 1:  # a transverse strain is then the second axis
        found |= {"strain": found["strain"] + found["lateral"][:1], "lateral": found["lateral"][1:]}
    for better, worse in (("strain", "extension"), ("stress", "force")):
        role = better if better in given or (worse not in given and found[better]) else worse
        wanted = [role, f"{role}2"][:axes]
        if all(each in given for each in wanted):
            continue
        own = [index for index in found[role] if index not in given.values()]
        for measure in (
            "nominal",
            "stretch",
            "engineering",
        ):  # a table may give one thing in several measures
            named = [index for index in own if column_of(header, index, role).measure == measure]
            own = named if len(own) > axes and len(named) == axes else own
        if len(own) != axes:
            listed = ", ".join(f"{index + 1} ({header.names[index]!r})" for index in own[:6]) or "none"
            raise PgsError(
                f"this mode needs {axes} column(s) of {better} or {worse}, and those found are {listed}. "
                f"Check --mode, or name them with --columns {' '.join(f'{each}=NUMBER' for each in wanted)}."
            )
        roles |= dict(zip(wanted, own, strict=True))
    in_seconds = [index for index in found["time"] if header.units[index] in SECONDS]
    roles = {
        role: own[0]
        for role, own in (
            ("time", in_seconds or found["time"]),
            ("protocol", found["protocol"]),
            ("lateral", found["lateral"][: len(found["lateral"]) == 1]),
        )
        if own
    } | roles
    return {role: column_of(header, index, role) for role, index in roles.items()}


def _unit_of(header: Header, index: int) -> str | None:
    return unit_ending(header.names[index]) or header.units[index]


def _role(key: str, unit: str | None) -> str | None:
    if kilopascals_in(unit):
        return "stress"
    if unit in NEWTONS or unit in SECONDS:
        return "force" if unit in NEWTONS else "time"
    if re.search(_NAMES["lateral"], key):
        return "lateral"
    role = next((role for role, pattern in _NAMES.items() if re.search(pattern, key)), None)
    if role == "strain" and unit in MILLIMETRES:
        return "extension"
    return "strain" if role == "extension" and strain_in(unit) else role


def _axis(key: str) -> int:
    return int(bool(re.search(r"^y|(y|2)$", key)))
