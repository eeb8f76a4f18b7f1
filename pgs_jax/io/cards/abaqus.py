"""Abaqus input, which CalculiX reads too for the isotropic laws."""

from pgs_jax.io.cards.card import Card, SpecimenMesh, axes_at, numbers

_NO_TERM = 1e9
"""Times D1, for the higher volumetric terms. CalculiX would replace a zero with a value of its own."""


def material_text(card: Card) -> str:
    lines = _comments(card)
    if "angle" in card.parameters:
        lines += [f"** Give the section ORIENTATION={card.name}_AXES"]
        lines += _orientation(card, numbers(axes_at(card.parameters["angle"])))
    return "\n".join([*lines, *_material(card), ""])


def mesh_text(card: Card, mesh: SpecimenMesh) -> str:
    lines = [*_comments(card), "*NODE, NSET=SPECIMEN"]
    lines += [f"{number}, {numbers(node)}" for number, node in enumerate(mesh.nodes, 1)]
    for part in mesh.parts:
        lines.append(f"*ELEMENT, TYPE=CPS3, ELSET={part.card.name}")
        lines += [f"{element + 1}, {numbers(mesh.triangles[element] + 1)}" for element in part.elements]
    orientation = ""
    if "angle" in card.parameters:
        lines += ["*DISTRIBUTION TABLE, NAME=TWO_AXES", "COORD3D, COORD3D"]
        lines += ["*DISTRIBUTION, NAME=ELEMENT_AXES, LOCATION=ELEMENT, TABLE=TWO_AXES", ", 1, 0, 0, 0, 1, 0"]
        lines += [f"{number}, {numbers(axes)}" for number, axes in enumerate(mesh.axes, 1)]
        lines += _orientation(card, "ELEMENT_AXES")
        orientation = f", ORIENTATION={card.name}_AXES"
    for part in mesh.parts:
        lines += _material(part.card)
        lines += [f"*SOLID SECTION, ELSET={part.card.name}, MATERIAL={part.card.name}{orientation}"]
        lines += [numbers(float(mesh.thickness))]
    return "\n".join([*lines, ""])


def _comments(card: Card) -> list[str]:
    return [f"** {note}" for note in card.notes]


def _material(card: Card) -> list[str]:
    first, unused = 2 / card.bulk_modulus, _NO_TERM * 2 / card.bulk_modulus
    families = "ANISOTROPIC HYPERELASTIC, HOLZAPFEL, LOCAL DIRECTIONS="
    keyword, order = {
        "neo-hookean": ("HYPERELASTIC, NEO HOOKE", "C10 D1"),
        "mooney-rivlin": ("HYPERELASTIC, MOONEY-RIVLIN", "C10 C01 D1"),
        "yeoh": ("HYPERELASTIC, YEOH", "C10 C20 C30 D1 D2 D3"),
        "ogden": ("HYPERELASTIC, OGDEN, N=2", "mu1 alpha1 mu2 alpha2 D1 D2"),
        "holzapfel": (f"{families}1", "C10 D1 k1 k2 kappa"),
        "holzapfel-2": (f"{families}2", "C10 D1 k1 k2 kappa"),
    }[card.law]
    values = card.parameters | {"D1": first, "D2": unused, "D3": unused}
    return [
        f"*MATERIAL, NAME={card.name}",
        f"*{keyword}",
        numbers([float(values[key]) for key in order.split()]),
    ]


def _orientation(card: Card, axes: str) -> list[str]:
    turns = [card.parameters["gamma"], -card.parameters["gamma"]] if "gamma" in card.parameters else [0.0]
    return [
        f"*ORIENTATION, NAME={card.name}_AXES, LOCAL DIRECTIONS={len(turns)}",
        axes,
        "3, 0",
        *(numbers(axes_at(turn)[0]) for turn in turns),
    ]
