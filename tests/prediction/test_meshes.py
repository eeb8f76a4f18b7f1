"""Mesh files as Abaqus, Gmsh and other programs write them."""

import meshio
import numpy as np
import pytest

import pgs_jax as pgs
from tests.prediction.meshes import strip

ABAQUS = """*Heading
 a part, with commas
*Part, name=Sheet
*Node, nset=all
 10, 0., 0., 0.
 20, 1., 0.
** a comment inside the block
 30, 1., 1.
*Node
 5, 0., 1.
 7, 2., 0.5,
*Element, type=cps4r, elset=Body
 1, 10, 20,
 30, 5
*Element, type=CPS3
 9, 20, 7, 30
*Element, type=T2D2, elset=Edge
 12, 10, 5
*Nset, nset=Far, generate
 20, 30, 10
*Nset, nset="both ends"
 far, 7,
*Nset, nset=Far
 7
*Nset, nset=of body, elset=body
*Include, input=more.inp
*End Part
*Instance, name=Sheet-1, part=Sheet
*End Instance
*Node Output
 U, RF
"""
GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "left"
2 1 "sheet"
$EndPhysicalNames
$Nodes
4
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
$EndNodes
$Elements
6
1 1 2 1 1 4 1
2 1 2 7 2 2 3
3 2 2 1 1 1 2 3
4 2 2 1 1 1 3 4
5 2 2 8 1 1 2 3
6 2 2 8 1 1 3 4
$EndElements
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_an_abaqus_file_keeps_its_order_and_all_its_blocks_and_sets(encoding, tmp_path):
    (tmp_path / "more.inp").write_text("*NSET, NSET=corner\n10\n")
    (tmp_path / "part.inp").write_text(ABAQUS, encoding=encoding, newline="\r\n")
    mesh = pgs.read_mesh(tmp_path / "part.inp")
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.5]]
    assert [block.tolist() for block in mesh.cells] == [[[0, 1, 2, 3]], [[1, 4, 2]]]
    wanted = {"all": [0, 1, 2], "Far": [1, 2, 4], "both ends": [1, 2, 4], "Edge": [0, 3], "corner": [0]}
    wanted |= {"of body": [0, 1, 2, 3], "X_MAX": [4]}
    assert {name: mesh.sets[name].tolist() for name in wanted} == wanted


def test_gmsh_groups_are_sets_and_a_cell_in_two_groups_counts_once(tmp_path):
    (tmp_path / "part.msh").write_text(GMSH)
    mesh = pgs.read_mesh(tmp_path / "part.msh")
    assert mesh.cells[0].tolist() == [[0, 1, 2], [0, 2, 3]]
    assert [mesh.sets[name].tolist() for name in ("left", "7", "sheet")] == [[0, 3], [1, 2], [0, 1, 2, 3]]


def test_a_format_with_no_sets_may_mark_nodes(tmp_path):
    original = strip(6)
    marks = {"grip": (original.points[:, 0] == 0).astype(int)}
    points = np.pad(original.points, [(0, 0), (0, 1)])
    meshio.write(
        tmp_path / "part.vtu", meshio.Mesh(points, [("triangle6", original.cells[0])], point_data=marks)
    )
    mesh = pgs.read_mesh(tmp_path / "part.vtu")
    np.testing.assert_array_equal(mesh.cells[0], original.cells[0])
    np.testing.assert_array_equal(mesh.sets["grip"], original.sets["X_MIN"])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.inp", "*Material, name=card\n", r"no \*NODE block"),
        ("a.inp", "*NODE\n1, 0, 0\n", "needs triangles"),
        ("a.inp", "*NODE\n1, 0, x\n", r"\*NODE block cannot be read"),
        ("a.inp", "*NODE\n1, 0, 0\n*NODE\n1, 1, 0\n", "node 1 is defined twice"),
        ("a.inp", "*NODE\n1, 0, 0\n*ELEMENT, TYPE=C3D8\n", "type C3D8"),
        ("a.inp", "*NODE\n1, 0, 0\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n", "number 2, which is not defined"),
        ("a.inp", "*NODE\n1, 0, 0\n*NGEN\n1, 9\n", "NGEN"),
        ("a.inp", "*INCLUDE, INPUT=a.inp\n", "includes itself"),
        ("a.msh", GMSH.replace("3 1 1 0", "3 1 1 0.5"), "not flat"),
        ("a.msh", GMSH.replace("6 2 2 8 1 1 3 4", "6 4 2 8 1 1 2 3 4"), "type tetra"),
        ("a.msh", GMSH[:200], "cannot be read as a mesh"),
        ("a.vtu", "not XML", "cannot be read as a mesh"),
    ],
)
def test_a_bad_mesh_is_named(name, text, cause, tmp_path, capsys):
    (tmp_path / name).write_text(text)
    with pytest.raises(pgs.PgsError, match=f"{name}: .*{cause}"):
        pgs.read_mesh(tmp_path / name)
    assert not any(capsys.readouterr())
