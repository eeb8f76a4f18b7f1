"""FEBio input, version 4.0."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from pgs_jax.io.cards.card import Card, SpecimenMesh, axes_at, numbers


def material_text(card: Card) -> str:
    root = _root(card)
    material = _add_material(SubElement(root, "Material"), card, 1)
    if "angle" in card.parameters:
        _add_axes(SubElement(material, "mat_axis", type="vector"), axes_at(card.parameters["angle"]))
    return _text(root)


def mesh_text(card: Card, mesh: SpecimenMesh) -> str:
    """One layer of wedges."""
    root, count = _root(card), len(mesh.nodes)
    materials, geometry, domains = (SubElement(root, tag) for tag in ("Material", "Mesh", "MeshDomains"))
    data = SubElement(root, "MeshData") if "angle" in card.parameters else None
    nodes, written = SubElement(geometry, "Nodes", name="specimen"), 0
    positions = np.column_stack([np.tile(mesh.nodes, (2, 1)), np.repeat([0, mesh.thickness], count)])
    for number, position in enumerate(positions, 1):
        SubElement(nodes, "node", id=str(number)).text = numbers(position)
    for number, (its, elements) in enumerate(mesh.parts, 1):
        _add_material(materials, its, number)
        group = SubElement(geometry, "Elements", type="penta6", name=its.name)
        for corners in mesh.triangles[elements] + 1:  # FEBio wants the numbers to rise through the file
            SubElement(group, "elem", id=str(written := written + 1)).text = numbers(
                [corners, corners + count]
            )
        SubElement(domains, "SolidDomain", name=its.name, mat=its.name)
        if data is not None:
            table = SubElement(data, "ElementData", type="mat_axis", elem_set=its.name)
            for place, axes in enumerate(mesh.axes[elements], 1):
                _add_axes(SubElement(table, "elem", lid=str(place)), axes)
    return _text(root)


def _root(card: Card) -> Element:
    root = Element("febio_spec", version="4.0")
    for note in card.notes:
        root.append(
            ElementTree.Comment(f" {note.replace('--', '- -').replace('--', '- -')} ")
        )  # "--" ends one
    SubElement(root, "Module", type="solid")
    return root


def _add_material(parent: Element, card: Card, number: int) -> Element:
    given = card.parameters
    if card.law == "neo-hookean":
        kind, values = "incomp neo-Hookean", {"G": 2 * given["C10"]}
    elif card.law == "mooney-rivlin":
        kind, values = "Mooney-Rivlin", {"c1": given["C10"], "c2": given["C01"]}
    elif card.law == "yeoh":
        kind, values = "Yeoh", {f"c{i}": given[f"C{i}0"] for i in (1, 2, 3)}
    elif card.law == "ogden":
        kind, values = "Ogden", {f"c{i}": 2 * given[f"mu{i}"] for i in (1, 2)}
        values |= {f"m{i}": given[f"alpha{i}"] for i in (1, 2)}
    else:
        # FEBio always sums two families, so a single one is two halves that coincide.
        k1 = given["k1"] if "gamma" in given else given["k1"] / 2
        kind, values = "Holzapfel-Gasser-Ogden", {"c": 2 * given["C10"], "k1": k1, "k2": given["k2"]}
        values |= {"kappa": given["kappa"], "gamma": given.get("gamma", 0.0)}
    material = SubElement(parent, "material", id=str(number), name=card.name, type=kind)
    for tag, value in (values | {"k": card.bulk_modulus}).items():
        SubElement(material, tag).text = numbers(float(value))
    return material


def _add_axes(parent: Element, axes: np.ndarray) -> None:
    for tag, axis in zip("ad", axes, strict=True):
        SubElement(parent, tag).text = numbers(axis)


def _text(root: Element) -> str:
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
