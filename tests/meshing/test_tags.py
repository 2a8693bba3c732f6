"""Tags, wherever other programs keep them."""

import meshio
import numpy as np
import pytest

from femopt import read_mesh
from femopt.meshing.files import move_mesh_file

POINTS = np.array([[0, 0, 0], [9, 0, 0], [0, 9, 0], [0, 0, 9], [9, 9, 9], [-9, 0, 0.0]])
CELLS, TAGS = np.array([[0, 1, 2, 3], [1, 2, 3, 4], [0, 2, 5, 3]]), [7, 3, 7]
BLOCK = "*Element, type=C3D4"


@pytest.mark.parametrize(
    ("text", "tags"),
    [
        (f"{BLOCK}\n#1{BLOCK}, ELSET=TUMOR\n#2#3", [0, 1, 1]),
        (f"{BLOCK}, ELSET=GM\n#1{BLOCK}, ELSET=WM\n#2{BLOCK}, ELSET=GM\n#3", [1, 2, 1]),
        (f"{BLOCK}, ELSET=EALL\n#1#2#3*ELSET,ELSET=M7\n1, 3\n*ELSET,ELSET=M3\n2\n", TAGS),
        (f"{BLOCK}\n#1#2#3** A remark\n*Elset, elset=M7, generate\n1, 3, 2\n", [7, 0, 7]),
        (f"*ELEMENT, type=CPS3, ELSET=S3\n9, 1, 2, 3\n{BLOCK}, ELSET=V3\n#1#2#3", [3, 3, 3]),
    ],
)
def test_the_sets_of_abaqus(tmp_path, text, tags):
    for number, cell in enumerate(CELLS, 1):
        text = text.replace(f"#{number}", ", ".join(map(str, [number, *cell + 1])) + "\n")
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(POINTS, 1))
    (tmp_path / "a.inp").write_text(f"*NODE\n{nodes}{text}")
    move_mesh_file(tmp_path / "a.inp", tmp_path / "b.inp", lambda points: points + 1, None)
    assert [read_mesh(tmp_path / name).tags.tolist() for name in ("a.inp", "b.inp")] == [tags] * 2


@pytest.mark.parametrize(
    ("name", "values", "tags"),
    [
        ("region", np.array(TAGS, float), TAGS),
        ("PartId", TAGS, TAGS),
        ("label", [0.5] * 3, [1] * 3),
    ],
)
def test_data_on_cells(tmp_path, name, values, tags):
    meshio.write_points_cells(tmp_path / "a.vtu", POINTS, {"tetra": CELLS}, None, {name: [values]})
    assert read_mesh(tmp_path / "a.vtu").tags.tolist() == tags


def test_the_markers_of_dolfin_beside_the_mesh_or_in_it(tmp_path):
    meshio.write_points_cells(path := tmp_path / "a.xml", POINTS, {"tetra": CELLS})
    values = "".join(
        f'<value cell_index="{n}" local_entity="0" value="{t}"/>' for n, t in enumerate(TAGS)
    )
    inside = f'<domains><mesh_value_collection dim="3">{values}</mesh_value_collection></domains>'
    (tmp_path / "b.xml").write_text(path.read_text().replace("</mesh>", f"{inside}</mesh>"))
    for name, dim, marks in (("physical", 3, TAGS), ("facet", 2, [0] * 10)):
        entities = "".join(f'<entity index="{n}" value="{mark}"/>' for n, mark in enumerate(marks))
        (tmp_path / f"a_{name}_region.xml").write_text(
            f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(marks)}">{entities}'
            "</mesh_function></dolfin>"
        )
    assert [read_mesh(tmp_path / name).tags.tolist() for name in ("a.xml", "b.xml")] == [TAGS] * 2


def test_a_legacy_vtk_grid_with_normals(tmp_path):
    cells, data = {"tetra": CELLS}, {"tissue": [TAGS]}
    mesh = meshio.Mesh(POINTS, cells, cell_data=data)
    meshio.vtk.write(path := tmp_path / "a.vtk", mesh, "4.2", binary=False)
    path.write_text(path.read_text() + "POINT_DATA 6\nNORMALS Normals float\n" + "0 0 1\n" * 6)
    move_mesh_file(path, tmp_path / "b.vtk", lambda points: points + 1, None)
    moved = read_mesh(tmp_path / "b.vtk")
    assert (moved.points.tolist(), moved.tags.tolist()) == ((POINTS + 1).tolist(), TAGS)
