"""A law in a solver's units, as every card writer takes it."""

import re
import textwrap
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_STEP = 0.02
"""Elements whose log stiffness rounds to one multiple of this share a material."""


class Card(NamedTuple):
    name: str
    law: str
    parameters: dict[str, float]
    """Moduli in MPa, and gamma in degrees."""
    angle: float | None
    """Of the material's first axis, in degrees. None for an isotropic law, which has no axes."""
    moduli: tuple[str, ...]
    relaxation: tuple[tuple[float, ...], ...]
    """Pairs of a share of the instantaneous stiffness, and seconds. The moduli are the relaxed ones."""
    bulk_modulus: float
    notes: list[str]
    """Lines of plain ASCII, for comments."""
    softening: tuple[float, ...] = ()
    """r, m in MPa, and beta."""
    compressible: bool = False
    """Whether the law gives its own change of volume, and so needs no bulk modulus."""

    @property
    def relaxed_share(self) -> float:
        return 1 - sum(share for share, _ in self.relaxation)

    def scaled(self, name: str, factor: float) -> "Card":
        moduli = {key: factor * self.parameters[key] for key in self.moduli}
        softening = tuple(value * (factor if place == 1 else 1) for place, value in enumerate(self.softening))
        return self._replace(
            name=name,
            parameters=self.parameters | moduli,
            bulk_modulus=factor * self.bulk_modulus,
            softening=softening,
        )


class Part(NamedTuple):
    card: Card
    elements: np.ndarray


class SpecimenMesh(NamedTuple):
    """N nodes and E triangles, counted from 0."""

    nodes: np.ndarray
    triangles: np.ndarray
    """(E, 6) the corners, anticlockwise, then the middles of the sides. Three nodes would lock."""
    axes: np.ndarray
    """(E, 2, 3) each element's first and second material axis."""
    thickness: float
    parts: list[Part]
    node_sets: dict[str, np.ndarray]


def note_lines(notes: list[str]) -> list[str]:
    """Whole, as plain ASCII, in lines that every solver takes."""
    return [
        line
        for note in notes
        for line in textwrap.wrap(re.sub(r"[^ -~]", "?", note), 110, subsequent_indent="  ")
    ]


def mesh_of(
    card: Card,
    nodes: np.ndarray,
    triangles: np.ndarray,
    degrees: np.ndarray,
    stiffness: np.ndarray,
    thickness: float,
) -> SpecimenMesh:
    """From nodes (N, 2) in mm, triangles (E, 3), and each node's direction and stiffness (N,)."""
    doubled_area = np.linalg.det(nodes[triangles[:, 1:]] - nodes[triangles[:, :1]])
    levels = np.round(np.log(stiffness[triangles].mean(axis=1)) / _STEP)
    parts = [
        Part(card.scaled(f"{card.name}_{number}", np.exp(level * _STEP)), np.flatnonzero(levels == level))
        for number, level in enumerate(np.unique(levels), 1)
    ]
    mean = np.degrees(np.angle(np.exp(2j * np.radians(degrees[triangles])).sum(axis=1))) / 2
    ordered = np.where(doubled_area[:, None] > 0, triangles, triangles[:, ::-1])
    sides = np.sort(np.stack([ordered, np.roll(ordered, -1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    sides, middle, uses = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
    rim = np.r_[np.unique(sides[uses == 1]), len(nodes) + np.flatnonzero(uses == 1)]
    six = np.column_stack([ordered, len(nodes) + middle.reshape(-1, 3)])
    nodes = np.r_[nodes, nodes[sides].mean(axis=1)]
    sets = _node_sets(nodes, rim, 0.45 * np.sqrt(np.median(np.abs(doubled_area))))
    return SpecimenMesh(nodes, six, axes_at(mean), thickness, parts, sets)


def _node_sets(nodes: np.ndarray, rim: np.ndarray, reach: float) -> dict[str, np.ndarray]:
    """The whole rim, its nodes within a reach of each side of its box, and one node near the middle."""
    sets = {"RIM": rim, "CENTRE": np.linalg.norm(nodes - nodes.mean(axis=0), axis=1).argmin(keepdims=True)}
    for name, values in zip("XY", nodes[rim].T, strict=True):
        sets |= {
            f"{name}_MIN": rim[values < values.min() + reach],
            f"{name}_MAX": rim[values > values.max() - reach],
        }
    return sets


def ogden_terms(parameters: dict[str, float]) -> list[tuple[float, float]]:
    """Pairs of mu and alpha. An alpha of 0 is a limit, for which the law itself takes 0.001."""
    terms = [(parameters[f"mu{i}"], parameters[f"alpha{i}"]) for i in (1, 2, 3) if f"mu{i}" in parameters]
    return [(mu, alpha if abs(alpha) >= 1e-3 else 1e-3) for mu, alpha in terms]


def axes_at(degrees: float | np.ndarray) -> np.ndarray:
    """(..., 2, 3) unit vectors along a direction and across it."""
    angles = np.radians(np.add.outer(degrees, [0, 90]))
    return np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1).round(12) + 0.0


def numbers(values: ArrayLike) -> str:
    """Within the 20 characters that CalculiX reads of a number."""
    return ", ".join(f"{value:.10g}" for value in np.ravel(values).tolist())


def identifier(text: str) -> str:
    """A name that no solver can take for anything else."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", text)[:60]
    return name if name[:1].isalpha() else f"material_{name}"
