"""Facets' tags and all names, through femopt's files and from other programs'."""

from dataclasses import replace

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest

from femopt import InputError, Mesh, read_mesh, to_firedrake, write_mesh
from femopt.meshing.files import move_mesh_file

POINTS = np.array([[0, 0, 0], [9, 0, 0], [0, 9, 0], [0, 0, 9], [9, 9, 9.0]])
CELLS, FACETS = np.array([[0, 1, 2, 3], [1, 2, 3, 4]]), np.array([[0, 1, 2], [1, 2, 3]])
NAMES = {
    "regions": {'gray "matter" --> ä': 1, "wall": 2},
    "boundaries": {"wall": 11},
    "interfaces": {"a--b": 12},
}
SOLID = Mesh(POINTS, CELLS, np.array([1, 2]), facets=FACETS, facet_tags=np.array([11, 12]), **NAMES)
FLAT = replace(
    SOLID,
    points=POINTS[[0, 1, 2, 4], :2],
    cells=np.array([[0, 1, 2], [1, 3, 2]]),
    facets=np.array([[0, 1], [1, 2]]),
)
SUFFIXES = [".xdmf", ".vtu", ".msh"]


def assert_same(mesh, other):
    for name in ("points", "cells", "tags", "facets", "facet_tags"):
        assert np.array_equal(getattr(mesh, name), getattr(other, name)), name
    assert all(getattr(mesh, kind) == getattr(other, kind) for kind in NAMES)


def tagged(mesh):
    rows = zip(mesh.facet_tags.tolist(), np.sort(mesh.facets).tolist(), strict=True)
    return mesh.tags.tolist(), sorted(rows)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("mesh", [SOLID, FLAT], ids=["3D", "2D"])
@pytest.mark.parametrize(("name", "scale"), [("a", 1), ("10:30 a&b", 1e-4), (" SPACE=LPS.v2", 1e6)])
def test_a_mesh_reads_back_the_same(tmp_path, caplog, mesh, suffix, name, scale):
    mesh = replace(mesh, points=scale * mesh.points)
    write_mesh(mesh, tmp_path / f"{name}{suffix}")
    assert_same(read_mesh(tmp_path / f"{name}{suffix}"), mesh)
    assert not caplog.text


@pytest.mark.parametrize("source", SUFFIXES)
@pytest.mark.parametrize("target", SUFFIXES)
def test_a_moved_file_keeps_its_tags_its_names_and_its_unit(tmp_path, source, target):
    small = replace(SOLID, points=POINTS / 16, facets=FACETS[:1], facet_tags=np.array([11]))
    write_mesh(small, tmp_path / f"a{source}")
    move_mesh_file(tmp_path / f"a{source}", tmp_path / f"b{target}", lambda x: x + 1, None)
    assert_same(read_mesh(tmp_path / f"b{target}"), replace(small, points=small.points + 1))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_tags_of_0_stay(tmp_path, suffix):
    write_mesh(Mesh(POINTS, CELLS, np.zeros(2, int)), tmp_path / f"a{suffix}")
    assert read_mesh(tmp_path / f"a{suffix}").tags.tolist() == [0, 0]


def test_other_programs_read_the_files(tmp_path):
    for suffix in SUFFIXES:
        write_mesh(SOLID, tmp_path / f"a:b{suffix}")
    assert meshio.read(tmp_path / "a:b.xdmf").cell_data["tissue"][0].tolist() == [1, 2]
    assert meshio.read(tmp_path / "a:b_facets.xdmf").cell_data["facet_tags"][0].tolist() == [11, 12]
    assert meshio.read(tmp_path / "a:b.msh").field_data["a--b"].tolist() == [12, 2]
    domain = fd.Mesh(str(tmp_path / "a:b.msh"))
    assert fd.assemble(1 * fd.ds(11, domain=domain)) == pytest.approx(40.5)


def test_an_xdmf_file_with_a_colon_in_its_data_file(tmp_path):
    meshio.write_points_cells(tmp_path / "a:b.xdmf", POINTS, {"tetra": CELLS})
    assert np.array_equal(read_mesh(tmp_path / "a:b.xdmf").cells, CELLS)


@pytest.mark.parametrize(
    ("name", "data"), [("a.msh", "gmsh:physical"), ("a.mesh", "medit:ref"), ("a.xdmf", "medit:ref")]
)
def test_facets_among_the_cells(tmp_path, name, data):
    """SVMTK writes Medit's format, and may list a facet twice, or with the tag 0."""
    blocks = [("triangle", [*FACETS, [2, 1, 0], [0, 1, 3]]), ("tetra", CELLS)]
    tags = [[11, 12, 11, 0], [1, 2]]
    stored = meshio.Mesh(POINTS, blocks, cell_data={data: tags})
    stored.write(tmp_path / name, "gmsh22" if name == "a.msh" else None)
    assert tagged(read_mesh(tmp_path / name)) == tagged(SOLID)


GMSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
4
2 11 "floor"
2 12 "middle"
2 13 "all walls"
3 1 "solid"
$EndPhysicalNames
$Entities
0 0 2 1
1 0 0 0 9 9 0 2 11 13 0
2 0 0 0 9 9 9 1 12 0
1 0 0 0 9 9 9 1 1 0
$EndEntities
$Nodes
1 5 1 5
3 1 0 5
1\n2\n3\n4\n5
0 0 0\n9 0 0\n0 9 0\n0 0 9\n9 9 9
$EndNodes
$Elements
3 4 1 4
2 1 2 1
1 1 2 3
2 2 2 1
2 2 3 4
3 1 4 2
3 1 2 3 4
4 2 3 4 5
$EndElements
"""


def test_the_named_groups_of_gmsh_reach_firedrake_also_where_they_share_a_facet(tmp_path):
    (tmp_path / "a.msh").write_text(GMSH)
    domain = to_firedrake(tmp_path / "a.msh")
    assert (domain.regions, domain.interfaces) == ({"solid": 1}, {"middle": 12})
    assert domain.boundaries == {"floor": 11, "all walls": 13}
    for tag in (11, 13):
        assert fd.assemble(1 * fd.ds(tag, domain=domain)) == pytest.approx(40.5)
    assert fd.assemble(1 * fd.dS(12, domain=domain)) == pytest.approx(40.5 * 3**0.5)


def test_the_grids_of_dolfinx(tmp_path):
    def item(values):
        kind = "Int" if values.dtype.kind == "i" else "Float"
        shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Format="XML">{text}</DataItem>'

    def tags(name, kind, cells, values):
        return (
            f'<Grid Name="{name}"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            f'<Topology TopologyType="{kind}">{item(cells)}</Topology><Attribute Name="{name}" '
            f'Center="Cell">{item(np.array(values)[:, None])}</Attribute></Grid>'
        )

    (tmp_path / "a.xdmf").write_text(
        '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid Name="mesh">'
        f'<Topology TopologyType="tetrahedron">{item(CELLS)}</Topology>'
        f'<Geometry GeometryType="XYZ">{item(POINTS)}</Geometry></Grid>'
        f"{tags('ft', 'triangle', FACETS, [11, 12])}"
        f"{tags('ct', 'tetrahedron', CELLS[::-1], [2, 1])}"
        "</Domain></Xdmf>"
    )
    assert tagged(read_mesh(tmp_path / "a.xdmf")) == tagged(SOLID)


def test_facets_in_a_file_of_their_own(tmp_path):
    def write(name, points, kind, cells, tags):
        meshio.write_points_cells(tmp_path / name, points, {kind: cells}, None, {"f": [tags]})

    write("a.xdmf", POINTS, "tetra", CELLS, [1, 2])
    write("mf.xdmf", POINTS[::-1], "triangle", 4 - FACETS, [11, 12])
    assert tagged(read_mesh(tmp_path / "a.xdmf", facets=tmp_path / "mf.xdmf")) == tagged(SOLID)
    write("a_facets.xdmf", POINTS, "triangle", FACETS, [11, 12])
    assert tagged(read_mesh(tmp_path / "a.xdmf")) == tagged(SOLID)
    write("mf.xdmf", POINTS + 1, "triangle", FACETS, [11, 12])
    with pytest.raises(InputError, match="other vertices"):
        read_mesh(tmp_path / "a.xdmf", facets=tmp_path / "mf.xdmf")


def test_the_hdf5_and_the_xml_of_dolfin(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as store:
        groups = {"boundaries": (FACETS, [11, 12]), "mesh": (CELLS,), "subdomains": (CELLS, [1, 2])}
        for name, (cells, *values) in groups.items():
            store[f"{name}/coordinates"], store[f"{name}/topology"] = POINTS, cells
            if values:
                store[f"{name}/values"] = np.array(*values, np.uint64)
    assert tagged(read_mesh(tmp_path / "a.h5")) == tagged(SOLID)

    meshio.write_points_cells(path := tmp_path / "a.xml", POINTS, {"tetra": CELLS})
    values = "".join(
        f'<value cell_index="0" local_entity="{n}" value="{tag}"/>' for n, tag in ((3, 11), (0, 12))
    )
    inside = f'<domains><mesh_value_collection dim="2">{values}</mesh_value_collection></domains>'
    path.write_text(path.read_text().replace("</mesh>", f"{inside}</mesh>"))
    assert tagged(read_mesh(path)) == ([1, 1], tagged(SOLID)[1])


def test_a_selection_keeps_only_its_own_facets():
    assert tagged(SOLID.select(np.array([False, True]))) == ([2], [(12, [0, 1, 2])])


def test_a_mesh_without_facets_leaves_no_file_of_earlier_ones(tmp_path):
    write_mesh(SOLID, tmp_path / "a.xdmf")
    write_mesh(Mesh(POINTS, CELLS, SOLID.tags), tmp_path / "a.xdmf")
    assert {path.name for path in tmp_path.iterdir()} == {"a.xdmf", "a.h5"}


def test_a_mesh_with_facets_moves_to_a_format_that_has_none(tmp_path):
    write_mesh(replace(SOLID, facets=FACETS[:1], facet_tags=np.array([11])), tmp_path / "a.vtu")
    move_mesh_file(tmp_path / "a.vtu", tmp_path / "b.xml", lambda x: x + 1, None)
    assert read_mesh(tmp_path / "b.xml").tags.tolist() == [1, 2]
