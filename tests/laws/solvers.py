"""What each solver makes of a card's text, in three dimensions and with NumPy alone.

Abaqus and Ansys document an energy, whose slope is taken here. FEBio's stresses are stated as its source
computes them, since they need not be the slope of its energy. A card that a solver would refuse fails an
assertion. Nothing here knows the law that a card was written from.
"""

import re
from collections.abc import Callable
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from scipy.optimize import brentq

EYE = np.eye(3)
CHAINS = (1 / 2, 1 / 20, 11 / 1050, 19 / 7000, 519 / 673750)


class Solid(NamedTuple):
    """In MPa and seconds."""

    distortion: Callable
    """The relaxed Kirchhoff stress, up to a pressure, under an F (3, 3) with determinant 1."""
    tension: Callable
    """The mean Cauchy stress at a volume ratio."""
    terms: tuple = ()
    """Pairs of a share of the relaxed stiffness, and a time."""


def sheet_stress(solid, gradients, time=None):
    """P (T, 2, 2) in kPa of a sheet with free faces, under F (T, 2, 2). With times it relaxes after Simo."""
    shares, times = np.reshape(solid.terms if time is not None else (), (-1, 2)).T
    steps = np.diff(np.arange(len(gradients)) if time is None else time, prepend=-np.inf)
    memory, before, stresses = np.zeros((len(shares), 3, 3)), np.zeros((3, 3)), []

    def state(volume, in_plane, step):
        whole = np.zeros((3, 3))
        whole[:2, :2], whole[2, 2] = in_plane, volume / np.linalg.det(in_plane)
        shape = whole / np.cbrt(volume)
        back = np.linalg.inv(shape)
        elastic = back @ deviator(solid.distortion(shape)) @ back.T
        age = (step / times)[:, None, None]
        faded = np.exp(-age) * memory - np.expm1(-age) / age * (elastic - before)
        kirchhoff = deviator(shape @ (elastic + np.tensordot(shares, faded, 1)) @ shape.T)
        kirchhoff += volume * solid.tension(volume) * EYE
        return kirchhoff @ np.linalg.inv(whole).T, faded, elastic

    for in_plane, step in zip(gradients, steps, strict=True):
        volume = brentq(lambda *given: state(*given)[0][2, 2], 0.9, 1.3, (in_plane, step), xtol=1e-15)
        stress, memory, before = state(volume, in_plane, step)
        stresses.append(1e3 * stress[:2, :2])
    return np.array(stresses)


def solid_of(path):
    return {".inp": abaqus_solid, ".mac": ansys_solid, ".feb": febio_card}[path.suffix](path.read_text())


def deviator(stress):
    return stress - np.trace(stress) / 3 * EYE


def values_in(text):
    return np.array(re.split(r"[,\s]+", text.strip()), float)


def axes_from(first, second):
    """(3, 3) with a local axis in each column."""
    third = np.cross(first, second)
    axes = np.column_stack([first, np.cross(third, first), third])
    return axes / np.linalg.norm(axes, axis=0)


# Abaqus and Ansys


def slope_of(energy):
    """The Kirchhoff stress of an energy of the right Cauchy-Green tensor."""
    nudges = 1e-5 * np.eye(9).reshape(9, 3, 3)

    def stress(F):
        pairs = [(F + nudge @ F, F - nudge @ F) for nudge in nudges]
        return np.reshape([energy(up.T @ up) - energy(down.T @ down) for up, down in pairs], (3, 3)) / 2e-5

    return stress


def powers(C, alpha):
    """l1^alpha + l2^alpha + l3^alpha - 3, less alpha ln J, which only adds a pressure but costs digits."""
    logs = alpha / 2 * np.log(np.linalg.eigvalsh(C))
    return np.sum(np.expm1(logs) - logs)


def polynomial(C, *coefficients):
    return sum(value * (np.trace(C) - 3) ** power for power, value in enumerate(coefficients, 1))


def mooney_rivlin(C, first, second):
    return polynomial(C, first) + second * ((np.trace(C) ** 2 - np.trace(C @ C)) / 2 - 3)


def chains(C, mu, locking):
    return mu * sum(c * (np.trace(C) ** i - 3**i) / locking ** (2 * i - 2) for i, c in enumerate(CHAINS, 1))


def series_tension(compliances):
    """Of sum (J - 1)^(2 i) / D_i. A zero stands for no term."""
    return lambda J: sum(2 * i * (J - 1) ** (2 * i - 1) / D for i, D in enumerate(compliances, 1) if D)


def logarithmic_tension(compliance):
    """Of ((J^2 - 1) / 2 - ln J) / D."""
    return lambda J: (J - 1 / J) / compliance


def relaxed_shares(terms):
    """From shares of the instantaneous stiffness; and the share that never relaxes."""
    left = 1 - sum(share for share, _ in terms)
    return tuple((share / left, time) for share, time in terms), left


def abaqus_blocks(text):
    """Each keyword line with its data lines."""
    lines = [line for line in text.splitlines() if not line.startswith("**")]
    assert all(len(line) <= 256 for line in text.splitlines())
    blocks = [block.splitlines() for block in "\n".join(lines).split("*")[1:]]
    return [(keyword, rows) for keyword, *rows in blocks]


def abaqus_solid(text, element=None):
    """The only material, or that of one element of a mesh."""
    blocks, axes = abaqus_blocks(text), None

    def starting(start):
        return [(keyword, rows) for keyword, rows in blocks if keyword.startswith(start)]

    orientation = starting("ORIENTATION")
    if element is not None:
        (group,) = (
            keyword.rpartition("=")[2]
            for keyword, rows in starting("ELEMENT,")
            if any(row.startswith(f"{element},") for row in rows)
        )
        ((section, _),) = starting(f"SOLID SECTION, ELSET={group},")
        named = dict(re.findall(r"(\w+)=(\w+)", section))
        orientation = starting(f"ORIENTATION, NAME={named.get('ORIENTATION')}")
        for _, rows in starting(f"DISTRIBUTION, NAME={orientation[0][1][0]}") if orientation else []:
            (axes,) = (values_in(row)[1:] for row in rows if row.startswith(f"{element},"))
        first = blocks.index((f"MATERIAL, NAME={named['MATERIAL']}", []))
        blocks = blocks[first : first + 3]
    ((keyword, rows),) = starting(("HYPERELASTIC", "ANISOTROPIC HYPERELASTIC"))
    assert all(row.count(",") == 7 for row in rows[:-1]) and rows[-1].count(",") <= 7
    values = values_in("\n".join(rows))
    if keyword.startswith("ANISOTROPIC"):
        ((header, (first_row, turn, *fibres)),) = orientation
        assert turn == "3, 0" and re.findall(r"LOCAL DIRECTIONS=\d", header) == re.findall(
            r"LOCAL DIRECTIONS=\d", keyword
        )
        local = axes_from(*np.reshape(values_in(first_row) if axes is None else axes, (2, 3)))
        energy, tension = abaqus_anisotropic(keyword, values, local, [values_in(row) for row in fibres])
    else:
        energy, tension = abaqus_isotropic(keyword.split(", ")[1], values)
    prony = [values_in(row) for _, rows in starting("VISCOELASTIC, TIME=PRONY") for row in rows]
    assert not any(bulk_share for _, bulk_share, _ in prony)
    terms, left = relaxed_shares([(share, time) for share, _, time in prony])
    factor = 1 if "MODULI=LONG TERM" in keyword else left
    return Solid(slope_of(lambda C: factor * energy(C)), tension, terms)


def abaqus_isotropic(form, values):
    if form == "ARRUDA-BOYCE":
        return lambda C: chains(C, *values[:2]), logarithmic_tension(*values[2:])
    if form == "MOONEY-RIVLIN":
        return lambda C: mooney_rivlin(C, *values[:2]), series_tension(values[2:])
    if form == "OGDEN":
        pairs, compliances = np.split(values, [2 * len(values) // 3])
        terms = pairs.reshape(-1, 2)
        assert terms[:, 1].all()
        return lambda C: sum(2 * mu / a**2 * powers(C, a) for mu, a in terms), series_tension(compliances)
    assert len(values) == {"NEO HOOKE": 2, "YEOH": 6}[form]
    coefficients, compliances = np.split(values, 2)
    return lambda C: polynomial(C, *coefficients), series_tension(compliances)


def abaqus_anisotropic(keyword, values, local, fibres):
    def fung(C):
        b11, b12, b22, b13, b23, b33, b1212, b1313, b2323, c, _ = values
        E = (local.T @ C @ local - EYE) / 2
        normal = E.diagonal() @ np.array([[b11, b12, b13], [b12, b22, b23], [b13, b23, b33]]) @ E.diagonal()
        shear = 4 * (b1212 * E[0, 1] ** 2 + b1313 * E[0, 2] ** 2 + b2323 * E[1, 2] ** 2)
        return c / 2 * np.expm1(normal + shear)

    def holzapfel(C):
        C10, _, k1, k2, kappa = values
        fourth = np.array([(local @ fibre) @ C @ (local @ fibre) for fibre in fibres])
        strain = np.maximum(kappa * (np.trace(C) - 3) + (1 - 3 * kappa) * (fourth - 1), 0)
        return polynomial(C, C10) + k1 / (2 * k2) * np.expm1(k2 * strain**2).sum()

    if "FUNG-ORTHOTROPIC" in keyword:
        return fung, logarithmic_tension(values[-1])
    assert f"HOLZAPFEL, LOCAL DIRECTIONS={len(fibres)}" in keyword
    return holzapfel, logarithmic_tension(values[1])


def ansys_solid(text):
    """Its elastic constants are the instantaneous ones."""
    tables = {}
    for command, *fields in (re.split(r", ?", line) for line in text.splitlines() if line[0] != "!"):
        if command == "TB":
            table = tables[fields[0]] = {"count": fields[3], "option": fields[4], "values": []}
        elif command == "TBDATA":
            assert int(fields[0]) == len(table["values"]) + 1 and len(fields) <= 7
            table["values"] += map(float, fields[1:])
    option, values = tables["HYPER"]["option"], tables["HYPER"]["values"]
    count = int(tables["HYPER"]["count"] or 1)
    energy, used = {
        "NEO": (lambda C: polynomial(C, values[0] / 2), 1),
        "MOONEY": (lambda C: mooney_rivlin(C, *values[:count]), count),
        "YEOH": (lambda C: polynomial(C, *values[:count]), count),
        "BOYCE": (lambda C: chains(C, *values[:2]), 2),
        "GENT": (lambda C: -values[0] * values[1] / 2 * np.log(1 - (np.trace(C) - 3) / values[1]), 2),
        "OGDEN": (
            lambda C: sum(mu / a * powers(C, a) for mu, a in np.reshape(values[: 2 * count], (-1, 2))),
            2 * count,
        ),
    }[option]
    assert len(values) - used == (count if option in ("YEOH", "OGDEN") else 1)
    tension = (
        logarithmic_tension(values[-1]) if option in ("BOYCE", "GENT") else series_tension(values[used:])
    )
    terms, left = relaxed_shares(np.reshape(tables.get("PRONY", {"values": []})["values"], (-1, 2)))
    return Solid(slope_of(lambda C: left * energy(C)), tension, terms)


# FEBio

FEBIO_TAGS = {
    "uncoupled viscoelastic": "elastic g0 g1 g2 g3 g4 g5 g6 t1 t2 t3 t4 t5 t6",
    "uncoupled solid mixture": "solid mat_axis",
    "uncoupled hyperelastic": "W",
    "incomp neo-Hookean": "G",
    "Mooney-Rivlin": "c1 c2",
    "Yeoh": "c1 c2 c3 c4 c5 c6",
    "Gent": "G Jm",
    "Ogden": "c1 c2 c3 c4 c5 c6 m1 m2 m3 m4 m5 m6",
    "Holzapfel-Gasser-Ogden": "c k1 k2 kappa gamma mat_axis",
    "fiber-exp-pow-uncoupled": "ksi alpha beta fiber",
}


def febio_card(text, element=None):
    """The only material, or that of one element of a mesh."""
    root, axes = ElementTree.fromstring(text), EYE
    materials = root.findall("Material/material")
    for group in root.iter("Elements") if element is not None else []:
        numbers, name = [int(each.get("id")) for each in group], group.get("name")
        if element in numbers:
            used = root.find(f"MeshDomains/SolidDomain[@name='{name}']").get("mat")
            materials = [each for each in materials if each.get("name") == used]
            place = f"MeshData/ElementData[@elem_set='{name}']/elem[@lid='{numbers.index(element) + 1}']"
            axes = febio_axes(root.find(place))
    (material,) = materials
    bulk_modulus, terms = float(material.findtext("k")), ()
    if material.get("type") == "uncoupled viscoelastic":
        given = febio_values(material, "k")
        assert given["g0"] == 1
        terms = tuple((given[f"g{i}"], given[f"t{i}"]) for i in range(1, 7) if f"g{i}" in given)
        distortion = febio_stress(material.find("elastic"), axes)
    else:
        distortion = febio_stress(material, axes, "k")
    return Solid(distortion, lambda J: bulk_modulus * np.log(J) / J, terms)


def febio_axes(element):
    return EYE if element is None else axes_from(*(values_in(element.findtext(tag)) for tag in "ad"))


def febio_values(material, *also):
    assert {each.tag for each in material} <= {*FEBIO_TAGS[material.get("type")].split(), *also}
    return {
        each.tag: float(each.text) for each in material if not len(each) and each.tag not in ("W", "fiber")
    }


def febio_stress(material, outer_axes, *also):
    kind, given = material.get("type"), febio_values(material, *also)
    axes = outer_axes @ febio_axes(material.find("mat_axis"))
    if kind == "uncoupled solid mixture":
        parts = [febio_stress(solid, axes) for solid in material.findall("solid")]
        assert parts
        return lambda F: sum(part(F) for part in parts)
    assert given.get("G", 1) > 0 and given.get("kappa", 0) <= 1 / 3

    def stress(F):
        b = F @ F.T
        strain = np.trace(b) - 3
        if kind == "incomp neo-Hookean":
            return given["G"] * b
        if kind == "Mooney-Rivlin":
            return 2 * (given["c1"] + given["c2"] * np.trace(b)) * b - 2 * given["c2"] * b @ b
        if kind == "Yeoh":  # its energy implies a factor i, which its stress lacks
            return 2 * b * sum(given.get(f"c{i}", 0) * strain ** (i - 1) for i in range(1, 7))
        if kind == "Gent":
            return given["G"] * given["Jm"] / (given["Jm"] - strain) * b
        if kind == "uncoupled hyperelastic":
            return 2 * b * febio_slope(material.findtext("W"), np.trace(b))
        if kind == "Ogden":
            squares, directions = np.linalg.eigh(b)
            terms = [(given[f"c{i}"], given[f"m{i}"]) for i in range(1, 7) if f"c{i}" in given]
            return directions * sum(c / m * (squares ** (m / 2) - 1) for c, m in terms) @ directions.T
        if kind == "fiber-exp-pow-uncoupled":
            fibre = F @ axes @ values_in(material.findtext("fiber"))
            taut, beta = max(fibre @ fibre - 1, 0), given["beta"]
            slope = given["ksi"] * taut ** (beta - 1) * np.exp(given["alpha"] * taut**beta)
            return 2 * slope * np.outer(fibre, fibre)
        total, gamma = given["c"] * b, np.radians(given["gamma"])
        for side in (1, -1):
            fibre = F @ axes @ [np.cos(gamma), side * np.sin(gamma), 0]
            structure = given["kappa"] * b + (1 - 3 * given["kappa"]) * np.outer(fibre, fibre)
            taut = max(np.trace(structure) - 1, 0)
            total = total + 2 * given["k1"] * taut * np.exp(given["k2"] * taut**2) * structure
        return total

    return stress


def febio_slope(expression, first_invariant):
    """dW/dI1. The expression must fit the parser's buffer, which has no unary plus."""
    assert len(expression) < 512 and re.fullmatch(r"-?[\d(]([\d.*^()+ -]|I1)*", expression)
    assert not re.search(r"[-+*^(] *\+", expression)
    return eval(expression.replace("^", "**"), {"I1": first_invariant + 1e-30j}).imag / 1e-30
