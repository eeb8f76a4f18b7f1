"""A law in a solver's units, as every card writer takes it."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pgs_jax.data import MEGAPASCALS, MILLIMETRES
from pgs_jax.errors import PgsError, warn
from pgs_jax.laws.energies import ENERGIES
from pgs_jax.laws.law import Law

_BULK_RATIO = 1000
_STEP = 0.02
"""Elements whose log stiffness rounds to one multiple of this share a material."""


class Card(NamedTuple):
    name: str
    law: str
    parameters: dict[str, float]
    """Moduli in MPa, angles in degrees."""
    bulk_modulus: float
    notes: list[str]
    """Lines of plain ASCII, for comments."""

    def scaled(self, name: str, factor: float) -> "Card":
        moduli = {key: factor * self.parameters[key] for key in ENERGIES[self.law].moduli}
        return self._replace(
            name=name, parameters=self.parameters | moduli, bulk_modulus=factor * self.bulk_modulus
        )


class Part(NamedTuple):
    card: Card
    elements: np.ndarray


class SpecimenMesh(NamedTuple):
    """N nodes and E triangles, counted from 0."""

    nodes: np.ndarray
    triangles: np.ndarray
    """(E, 3) anticlockwise."""
    axes: np.ndarray
    """(E, 2, 3) each element's first and second material axis."""
    thickness: float
    parts: list[Part]


def card_of(law: Law, name: str, bulk_modulus: float | None) -> Card:
    if law.energy is not ENERGIES.get(law.name) or law.name == "fung":
        lacking = "planar Fung law" if law.name == "fung" else f"law {law.name}"
        raise PgsError(f"neither Abaqus nor FEBio has the {lacking}. Fit another, such as --law holzapfel-2.")
    if law.stress_unit not in MEGAPASCALS:
        raise PgsError(
            f"the law's stress unit is {law.stress_unit or 'unknown'}, and a card is in MPa. Set "
            f"`stress_unit` to one of {', '.join(MEGAPASCALS)} in the data or in the law's file."
        )
    if law.length_unit not in MILLIMETRES:
        raise PgsError(
            f"the law's length unit is {law.length_unit or 'unknown'}, and a card is in mm. Read the data "
            "with --scale, in mm a pixel, or set its `length_unit`, and fit again."
        )
    unit = MEGAPASCALS[law.stress_unit]
    if bulk_modulus is None:
        # Tissue is soft at rest, and would lose volume under load if that alone set the modulus.
        shear = law.stress(np.array([[1, 1e-4], [0, 1]]))[0, 1] / 1e-4
        bulk_modulus = float(f"{_BULK_RATIO * unit * max(shear, law.verdict.get('peak_stress', 0)):.3g}")
    if not 0 < bulk_modulus < math.inf:
        raise PgsError(f"the bulk modulus is {bulk_modulus}, but must be a positive number of MPa.")
    doubts = [
        *law.verdict.get("doubts", []),
        *[f"the test did not fix {', '.join(law.loose)}."] * bool(law.loose),
    ]
    for doubt in doubts:
        warn(doubt)
    notes = [f"{law.name}, fitted by pgs-jax to {law.source or 'a test'}", "Units: mm, N, MPa"]
    notes += [
        f"Tested {key} stretch: {low:.3f} to {high:.3f}" for key, (low, high) in law.stretch_range.items()
    ]
    notes += [f"Warning: {doubt}" for doubt in doubts]
    return Card(
        _identifier(name),
        law.name,
        {key: value * (unit if key in law.energy.moduli else 1) for key, value in law.parameters.items()},
        bulk_modulus,
        [re.sub(r"[^ -~]", "?", note)[:240] for note in notes],
    )


def mesh_of(law: Law, card: Card, thickness: float | None) -> SpecimenMesh:
    """Of a law with fields. `thickness` is in mm."""
    assert law.fields is not None
    millimetres, (points, triangles, degrees, stiffness) = MILLIMETRES[law.length_unit or ""], law.fields
    nodes = points * millimetres
    doubled_area = np.linalg.det(nodes[triangles[:, 1:]] - nodes[triangles[:, :1]])
    if thickness is None and law.thickness is None:
        thickness = float(f"{np.sqrt(np.abs(doubled_area).mean()):.2g}")
        warn(f"the thickness is not known, so the mesh is {thickness} mm thick. Give --thickness.")
    thickness = thickness if thickness is not None else (law.thickness or 0) * millimetres
    if not 0 < thickness < math.inf:
        raise PgsError(f"the thickness is {thickness}, but must be a positive number of mm.")
    levels = np.round(np.log(stiffness[triangles].mean(axis=1)) / _STEP)
    parts = [
        Part(card.scaled(f"{card.name}_{number}", np.exp(level * _STEP)), np.flatnonzero(levels == level))
        for number, level in enumerate(np.unique(levels), 1)
    ]
    mean = np.degrees(np.angle(np.exp(2j * np.radians(degrees[triangles])).sum(axis=1))) / 2
    ordered = np.where(doubled_area[:, None] > 0, triangles, triangles[:, ::-1])
    return SpecimenMesh(nodes, ordered, axes_at(mean), thickness, parts)


def axes_at(degrees: float | np.ndarray) -> np.ndarray:
    """(..., 2, 3) unit vectors along a direction and across it."""
    angles = np.radians(np.add.outer(degrees, [0, 90]))
    return np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1).round(12) + 0.0


def numbers(values: ArrayLike) -> str:
    """Within the 20 characters that CalculiX reads of a number."""
    return ", ".join(f"{value:.10g}" for value in np.ravel(values).tolist())


def _identifier(text: str) -> str:
    """A name that no solver can take for anything else."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", text)[:60]
    return name if name[:1].isalpha() else f"material_{name}"
