"""The mesh in an Abaqus or CalculiX input file.

meshio's reader knows no CPS6 or CPS8, and silently drops what follows a comment inside a block, all but the
last *NODE block, and sets that are made of sets.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pgs_jax.errors import PgsError, printable, warn

_SURFACE = re.compile(r"(?:CPS|CPE|M3D|S)([34689])[A-Z]*5?|STRI([36])5?")
_LINE = re.compile(r"T[23]D([23])H?")
_DEEPEST_INCLUDE = 8

Block = tuple[str, dict[str, str], list[list[str]]]
"""A keyword, its parameters, and its lines of values."""


def read_abaqus_mesh(path: Path) -> tuple[np.ndarray, list[np.ndarray], dict[str, np.ndarray]]:
    """The nodes (N, 3) in the file's order, the cells by kind, and the nodes of each set."""
    nodes: dict[int, list[float]] = {}
    elements: dict[int, list[int]] = {}
    sets: dict[str, dict[str, list[int]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    surface: dict[int, list[int]] = defaultdict(list)
    for keyword, parameters, lines in _blocks(path):
        try:
            if keyword == "NODE":
                rows = [
                    (int(label), [float(each) for each in (*place, "0", "0")[:3]]) for label, *place in lines
                ]
                sets["NSET"][parameters.get("NSET", "")] += _added(nodes, rows, "node")
            elif keyword == "ELEMENT":
                count, is_surface = _kind(parameters.get("TYPE", "").upper())
                table = (
                    np.array([each for line in lines for each in line], int).reshape(-1, count + 1).tolist()
                )
                labels = _added(elements, [(row[0], row[1:]) for row in table], "element")
                sets["ELSET"][parameters.get("ELSET", "")] += labels
                surface[count] += labels * is_surface
            elif keyword in sets:
                members = _members(lines, sets[keyword], "GENERATE" in parameters)
                if keyword == "NSET" and "ELSET" in parameters:
                    members += [
                        node for each in _named(sets["ELSET"], parameters["ELSET"]) for node in elements[each]
                    ]
                sets[keyword][parameters[keyword]] += members
            elif keyword in ("NGEN", "NFILL", "NCOPY", "ELGEN", "ELCOPY", "SYSTEM", "NMAP") or (
                keyword == "INSTANCE" and len(lines) > 1
            ):
                raise PgsError(
                    f"its *{keyword} makes or moves the mesh, which is not read. Export a flat mesh."
                )
        except PgsError:
            raise
        except (ValueError, KeyError) as error:
            raise PgsError(
                f"a *{printable(keyword)} block cannot be read ({printable(str(error))})."
            ) from None
    if not nodes:
        raise PgsError("it holds no *NODE block, so it is no mesh.")
    index = {label: place for place, label in enumerate(nodes)}
    try:
        cells = [
            np.array([[index[node] for node in elements[each]] for each in own]) for own in surface.values()
        ]
        named = {
            name: [node for each in own for node in elements[each]] for name, own in sets["ELSET"].items()
        }
        named = {name: [index[node] for node in own] for name, own in (named | sets["NSET"]).items() if name}
    except KeyError as error:
        raise PgsError(f"an element or a set refers to number {error}, which is not defined.") from None
    return np.array(list(nodes.values())), cells, {name: np.array(own, int) for name, own in named.items()}


def _blocks(path: Path) -> Iterator[Block]:
    for text in re.split(r"^\s*\*", "\n".join(_lines(path, _DEEPEST_INCLUDE)), flags=re.MULTILINE)[1:]:
        (keyword, *parameters), *lines = (
            [each.strip() for each in line.split(",") if each.strip()] or [""]
            for line in text.strip().split("\n")
        )
        pairs = (each.partition("=") for each in parameters)
        yield keyword.upper(), {key.strip().upper(): value.strip(' "') for key, _, value in pairs}, lines


def _lines(path: Path, depth: int) -> Iterator[str]:
    """Without comments, and with included files in their places."""
    if not (path.is_file() and depth):
        raise PgsError(f"it includes {printable(path.name)}, which is missing or includes itself.")
    for line in path.read_text(encoding="utf-8-sig", errors="replace").splitlines():
        if included := re.match(r"\s*\*include\s*,\s*input\s*=(.*)", line, re.IGNORECASE):
            yield from _lines(path.parent / included[1].strip(' "'), depth - 1)
        elif line.strip() and not line.lstrip().startswith("**"):
            yield line


def _added(known: dict, rows: list[tuple[int, list]], subject: str) -> list[int]:
    for label, values in rows:
        if known.setdefault(label, values) is not values:
            raise PgsError(
                f"{subject} {label} is defined twice, as in a file of several parts. Give one part."
            )
    return [label for label, _ in rows]


def _kind(element_type: str) -> tuple[int, bool]:
    """Its number of nodes, and whether it is a surface and not an edge."""
    if line := _LINE.fullmatch(element_type):
        return int(line[1]), False
    if not (found := _SURFACE.fullmatch(element_type)):
        raise PgsError(
            f"it has elements of type {printable(element_type)}. Mesh the part as a flat surface, with "
            "elements such as CPS3, CPS6, CPS4 or CPS8."
        )
    if element_type.startswith("CPE"):
        warn(f"{element_type} is an element for plane strain, but the part is solved in plane stress.")
    return int(found[1] or found[2]), True


def _members(lines: list[list[str]], earlier: dict[str, list[int]], generated: bool) -> list[int]:
    if generated:
        ranges = ([*map(int, line), 1] for line in lines)
        return [label for first, last, step, *_ in ranges for label in range(first, last + 1, step)]
    entries = [each for line in lines for each in line]
    return [label for each in entries for label in ([int(each)] if each.isdigit() else _named(earlier, each))]


def _named(sets: dict[str, list[int]], name: str) -> list[int]:
    """Abaqus does not mind the case of a name."""
    return {key.upper(): labels for key, labels in sets.items()}[name.upper()]
