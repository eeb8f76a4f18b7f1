"""The units of stress and of strain that testing machines write."""

import re
import unicodedata

from pgs_jax.io.readers.tables.units import KILOPASCALS, MILLIMETRES, NEWTONS, standard_unit

_NAMED_STRESSES = {"psi": 6.894757, "ksi": 6894.757, "bar": 100.0, "mbar": 0.1, "mmhg": 0.1333224}
"""In kPa."""
_OTHER_FORCES = {"kg": NEWTONS["kgf"], "g": NEWTONS["gf"], "lb": NEWTONS["lbf"], "dyn": 1e-5, "cn": 1e-2}
"""In N. Over an area, a mass stands for its weight."""
_NAMED_STRAINS = {
    r"%|percent|pct|%strain": 1e-2,
    r"‰|permill?e?|millistrain|m(e|\N{GREEK SMALL LETTER EPSILON}|strain)": 1e-3,
    r"microstrain|u(e|\N{GREEK SMALL LETTER EPSILON}|strain)|ppm": 1e-6,
    r"strain|ratio|[d\N{GREEK SMALL LETTER DELTA}]?l/l[0o]?": 1.0,
}
_NO_UNIT = r"|[1/\N{EN DASH}\N{EM DASH}]|-+|a\.?u\.?|none|unitless|dimensionless"


def says_no_unit(unit: str | None) -> bool:
    return bool(re.fullmatch(_NO_UNIT, _plain(unit)))


def kilopascals_in(unit: str | None) -> float | None:
    """Of a named unit, or of any force over any area. None if it is no stress."""
    if unit in KILOPASCALS or _plain(unit) in _NAMED_STRESSES:
        return KILOPASCALS.get(unit or "") or _NAMED_STRESSES[_plain(unit)]
    if not (parts := re.fullmatch(r"([a-z]+)(?:/([a-z]+)\^?2|[*·.]([a-z]+)\^?-2)", _plain(unit))):
        return None
    if (unit or "").lstrip().startswith("MN/m"):  # the one place where a capital changes a force
        return 1e3 if parts[2] == "m" else None
    force = NEWTONS.get(standard_unit(parts[1]) or "") or _OTHER_FORCES.get(parts[1])
    length = MILLIMETRES.get(standard_unit(parts[2] or parts[3]) or "")
    return 1e3 * force / length**2 if force and length else None


def strain_in(unit: str | None) -> float | None:
    """The plain strain in one of a unit, such as 0.001 in mm/m. None if it is no unit of strain."""
    for pattern, size in _NAMED_STRAINS.items():
        if re.fullmatch(pattern, _plain(unit)):
            return size
    over, _, under = (MILLIMETRES.get(standard_unit(part) or "") for part in _plain(unit).partition("/"))
    return over / under if over and under else None


def unit_ending(name: str) -> str | None:
    """A unit of stress or strain that ends a column's name with no brackets, as in "stress_kN/m2"."""
    *before, last = re.split(r"[\s_,]+", name.strip())
    known = kilopascals_in(last) or strain_in(last) not in (None, 1.0) or ("/" in last and strain_in(last))
    return last if known and (before or "strain" in last.casefold()) else None


def _plain(unit: str | None) -> str:
    text = unicodedata.normalize("NFKC", unit or "").casefold()
    return re.sub(r"\s", "", text).replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{MINUS SIGN}", "-")
