"""Ansys Mechanical APDL commands, after its Structural Analysis Guide and its Material Reference."""

from pgs_jax.io.cards.card import Card, SpecimenMesh, numbers, ogden_terms

NAME, SOFTENS = "Ansys", False
LAWS = ("neo-hookean", "mooney-rivlin", "yeoh", "ogden", "ogden-3", "arruda-boyce", "gent")
_A_LINE = 6
"""Values in a TBDATA command."""


def material_text(card: Card) -> str:
    return "\n".join([*_comments(card), "/PREP7", *_material(card, 1), ""])


def mesh_text(card: Card, mesh: SpecimenMesh) -> str:
    """Six-node triangles in plane stress, with a thickness."""
    lines = [*_comments(card), "/PREP7", "ET, 1, PLANE183, 1, , 3", f"R, 1, {numbers(float(mesh.thickness))}"]
    lines += [f"N, {number}, {numbers(node)}" for number, node in enumerate(mesh.nodes, 1)]
    for number, part in enumerate(mesh.parts, 1):
        lines += [*_material(part.card, number), f"MAT, {number}"]
        lines += [f"E, {numbers(mesh.triangles[element] + 1)}" for element in part.elements]
    for name, nodes in mesh.node_sets.items():
        lines += ["NSEL, NONE", *(f"NSEL, A, NODE, , {node + 1}" for node in nodes), f"CM, {name}, NODE"]
    return "\n".join([*lines, "ALLSEL", ""])


def _comments(card: Card) -> list[str]:
    # "$" starts another command on the same line.
    return [f"! {note.replace('$', '?')}" for note in [card.name, *card.notes]]


def _material(card: Card, number: int) -> list[str]:
    """Under a Prony series Ansys takes the instantaneous moduli."""
    given, d = card.scaled(card.name, 1 / card.relaxed_share).parameters, 2 / card.bulk_modulus
    if card.law.startswith("ogden"):
        terms = ogden_terms(given)  # its mu alpha / 2 is the shear modulus of a term
        count, option = len(terms), "OGDEN"
        values = [
            *(value for mu, alpha in terms for value in (2 * mu / alpha, alpha)),
            d,
            *[0.0] * (count - 1),
        ]
    else:
        option, names, count = {
            "neo-hookean": ("NEO", "shear", 1),
            "mooney-rivlin": ("MOONEY", "C10 C01", 2),
            "yeoh": ("YEOH", "C10 C20 C30", 3),
            "arruda-boyce": ("BOYCE", "mu lambda_m", 1),
            "gent": ("GENT", "mu Jm", 1),
        }[card.law]
        values = [(given | {"shear": 2 * given.get("C10", 0)})[name] for name in names.split()]
        values += [d, *[0.0, 0.0] * (option == "YEOH")]
    lines = [
        f"TB, HYPER, {number}, , {count if option in ('MOONEY', 'YEOH', 'OGDEN') else ''}, {option}",
        *_data(values),
    ]
    if card.relaxation:
        lines += [f"TB, PRONY, {number}, , {len(card.relaxation)}, SHEAR"]
        lines += _data([value for term in card.relaxation for value in term])
    return lines


def _data(values: list[float]) -> list[str]:
    return [
        f"TBDATA, {at + 1}, {numbers(values[at : at + _A_LINE])}" for at in range(0, len(values), _A_LINE)
    ]
