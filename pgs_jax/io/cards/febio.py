"""FEBio input, version 4.0."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.cards.card import Card, SpecimenMesh, axes_at, numbers, ogden_terms

NAME, SOFTENS = "FEBio", False
LAWS = (
    "neo-hookean", "mooney-rivlin", "yeoh", "ogden", "ogden-3", "arruda-boyce", "gent",
    "holzapfel", "holzapfel-2", "four-fibre",
)  # fmt: skip
_CHAIN_SERIES = (1 / 2, 1 / 20, 11 / 1050, 19 / 7000, 519 / 673750)
_MOST_PRONY_TERMS = 6


def material_text(card: Card) -> str:
    root = _root(card)
    elastic = _add_material(SubElement(root, "Material"), card, 1)
    if card.angle is not None:
        _add_axes(SubElement(elastic, "mat_axis", type="vector"), axes_at(card.angle))
    return _text(root)


def mesh_text(card: Card, mesh: SpecimenMesh) -> str:
    """One layer of quadratic wedges: the triangles' nodes on both faces, and their corners half way up."""
    root, count, corners = _root(card), len(mesh.nodes), mesh.triangles[:, :3].max() + 1
    materials, geometry, domains = (SubElement(root, tag) for tag in ("Material", "Mesh", "MeshDomains"))
    data = SubElement(root, "MeshData") if card.angle is not None else None
    nodes, written = SubElement(geometry, "Nodes", name="specimen"), 0
    heights = np.repeat([0, mesh.thickness, mesh.thickness / 2], [count, count, corners])
    positions = np.column_stack([np.r_[mesh.nodes, mesh.nodes, mesh.nodes[:corners]], heights])
    for number, position in enumerate(positions, 1):
        SubElement(nodes, "node", id=str(number)).text = numbers(position)
    for number, (its, elements) in enumerate(mesh.parts, 1):
        _add_material(materials, its, number)
        group = SubElement(geometry, "Elements", type="penta15", name=its.name)
        for ends, middles in (mesh.triangles[elements] + 1).reshape(-1, 2, 3):
            # FEBio wants the numbers to rise through the file.
            element = SubElement(group, "elem", id=str(written := written + 1))
            element.text = numbers([ends, ends + count, middles, middles + count, ends + 2 * count])
        SubElement(domains, "SolidDomain", name=its.name, mat=its.name)
        if data is not None:
            table = SubElement(data, "ElementData", type="mat_axis", elem_set=its.name)
            for place, axes in enumerate(mesh.axes[elements], 1):
                _add_axes(SubElement(table, "elem", lid=str(place)), axes)
    sets = {
        name: np.r_[own, own + count, own[own < corners] + 2 * count] for name, own in mesh.node_sets.items()
    }
    for name, own in (sets | {"Z_MIN": np.arange(count)}).items():
        SubElement(geometry, "NodeSet", name=name).text = numbers(own + 1)
    return _text(root)


def _root(card: Card) -> Element:
    root = Element("febio_spec", version="4.0")
    for note in card.notes:
        text = note.replace("--", "- -").replace("--", "- -")  # "--" ends a comment
        root.append(ElementTree.Comment(f" {text} "))
    SubElement(root, "Module", type="solid")
    return root


def _add_material(parent: Element, card: Card, number: int) -> Element:
    """Returns its elastic part, which alone can take axes."""
    if len(card.relaxation) > _MOST_PRONY_TERMS:
        raise PgsError(
            f"FEBio takes {_MOST_PRONY_TERMS} Prony terms at most, and the law has {len(card.relaxation)}. "
            "Merge those whose times are close."
        )
    material = elastic = SubElement(parent, "material", id=str(number), name=card.name)
    if card.relaxation:
        # With g0 = 1 the elastic law is the relaxed one, and each g is a share of that.
        material.set("type", "uncoupled viscoelastic")
        _add_values(material, {"g0": 1})
        for term, (share, time) in enumerate(card.relaxation, 1):
            _add_values(material, {f"g{term}": share / card.relaxed_share, f"t{term}": time})
        elastic = SubElement(material, "elastic")
    if card.law == "four-fibre":
        _add_four_fibres(elastic, card.parameters)
    elif card.law in ("yeoh", "arruda-boyce"):
        # FEBio's Yeoh material is softer than its own energy, and its Arruda-Boyce has other coefficients.
        elastic.set("type", "uncoupled hyperelastic")
        SubElement(elastic, "W").text = _expression(_polynomial(card.law, card.parameters))
    else:
        kind, values = _elastic_law(card.law, card.parameters)
        elastic.set("type", kind)
        _add_values(elastic, values)
    _add_values(material, {"k": card.bulk_modulus})
    return elastic


def _polynomial(law: str, given: dict[str, float]) -> list[float]:
    """The energy's coefficients of I1 - 3, its square, and so on."""
    if law == "yeoh":
        return [given["C10"], given["C20"], given["C30"]]
    in_first = [0, *(given["mu"] * c / given["lambda_m"] ** (2 * i) for i, c in enumerate(_CHAIN_SERIES))]
    return list(np.polynomial.Polynomial(in_first)(np.polynomial.Polynomial([3, 1])).coef[1:])


def _expression(coefficients: list[float]) -> str:
    """In plain decimals and with no leading plus, which every version of FEBio's parser reads."""
    terms = []
    for power, value in enumerate(coefficients, 1):
        size = np.format_float_positional(float(f"{abs(value):.10g}"), precision=40, trim="-")
        if float(size):
            terms.append(f"{'-' if value < 0 else '+'} {size}*(I1-3)" + f"^{power}" * (power > 1))
    return " ".join(terms).removeprefix("+ ")


def _elastic_law(law: str, given: dict[str, float]) -> tuple[str, dict[str, float]]:
    if law == "neo-hookean":
        return "incomp neo-Hookean", {"G": 2 * given["C10"]}
    if law == "mooney-rivlin":
        return "Mooney-Rivlin", {"c1": given["C10"], "c2": given["C01"]}
    if law == "gent":
        return "Gent", {"G": given["mu"], "Jm": given["Jm"]}
    if law.startswith("ogden"):
        terms = list(enumerate(ogden_terms(given), 1))
        return "Ogden", {f"c{i}": 2 * mu for i, (mu, _) in terms} | {
            f"m{i}": alpha for i, (_, alpha) in terms
        }
    # FEBio always sums two families, so a single one is two halves that coincide.
    values = {
        "c": 2 * given["C10"],
        "k1": given["k1"] if "gamma" in given else given["k1"] / 2,
        "k2": given["k2"],
    }
    return "Holzapfel-Gasser-Ogden", values | {"kappa": given["kappa"], "gamma": given.get("gamma", 0.0)}


def _add_four_fibres(mixture: Element, given: dict[str, float]) -> None:
    mixture.set("type", "uncoupled solid mixture")
    if given["C10"] > 0:  # FEBio refuses a matrix with no stiffness
        _add_values(SubElement(mixture, "solid", type="incomp neo-Hookean"), {"G": 2 * given["C10"]})
    for family, degrees in (("a", 0), ("b", 90), ("d", given["gamma"]), ("d", -given["gamma"])):
        solid = SubElement(mixture, "solid", type="fiber-exp-pow-uncoupled")
        _add_values(solid, {"ksi": given[f"k1{family}"], "alpha": given[f"k2{family}"], "beta": 2})
        SubElement(solid, "fiber", type="vector").text = numbers(axes_at(degrees)[0])


def _add_values(parent: Element, values: dict[str, float]) -> None:
    for tag, value in values.items():
        SubElement(parent, tag).text = numbers(float(value))


def _add_axes(parent: Element, axes: np.ndarray) -> None:
    for tag, axis in zip("ad", axes, strict=True):
        SubElement(parent, tag).text = numbers(axis)


def _text(root: Element) -> str:
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
