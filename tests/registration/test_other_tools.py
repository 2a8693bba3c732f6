"""The files of Slicer, ANTs, FreeSurfer and others move rightly, and still say what they said."""

import json
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest
import SimpleITK as itk
from registration_cases import images
from scipy.spatial.transform import Rotation
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkSphereSource

from femopt import Mesh, RegistrationOptions, read_image, read_mesh, register, save
from femopt.cli.main import main
from femopt.imaging.image import Grid
from femopt.io.points.point_lists import read_points
from femopt.io.transforms.files import write_affine
from femopt.meshing.series import Series

LPS, SHIFT = np.array([-1, -1, 1]), np.array([3.0, -5, 2])
POINTS = np.array([[20.0, -20, 0], [-25, 20, 20], [0, -45, 10], [30, 30, -10]])
TRIANGLES = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]], np.int32)
TWO_CELLS = np.vstack([POINTS, [60, -20, 30]]), np.array([[0, 1, 2, 3], [0, 1, 3, 4]])


@pytest.fixture
def moved(in_own_folder):
    """Takes a file by `SHIFT`, in RAS."""
    affine = np.eye(4)
    affine[:3, 3] = -SHIFT
    write_affine(affine, Grid((2, 2, 2), np.eye(4)), Path("shift.tfm"))

    def move(name, *flags, to=None):
        assert main(["apply", "shift.tfm", name, *flags, "-o", to or f"out_{name}"]) == 0
        return Path(to or f"out_{name}")

    return move


def rows(form, points):
    return "".join(form.format(*point) + "\n" for point in points)


@pytest.mark.parametrize(
    ("name", "head", "form", "factors", "flags"),
    [
        ("a.fcsv", "# CoordinateSystem = LPS\n# columns = id,x,y,z\n", "p,{},{},{},2,0", LPS, ()),
        ("a.fcsv", "# CoordinateSystem = 0\n# columns = id,x,y,z\n", "p,{},{},{}", 1, ()),
        ("a.csv", "label,l,p,s,defined\n", "p,{},{},{},1", LPS, ()),
        ("a.csv", "x,y,z,t\n", "{},{},{},0", LPS, ()),
        ("a.csv", "x,y,z,t\n", "{},{},{},0", 1, ("--space", "ras")),
        ("a.csv", "x,y,z\n", "{},{},{}", LPS, ("--space", "lps")),
        ("a.csv", "#,x,y,z,label\n", "p,{},{},{},", 1, ()),
        ("a.txt", "# x y z\n", "{} {} {}", 1, ()),
        ("a.txt", "# x y z\n# cm cm cm\n", "{} {} {} ", 0.1, ()),
        ("a.txt", "x [cm] y [cm] z [cm]\n", "{} {} {}", 0.1, ()),
        ("a.txt", "# x[cm] y[cm] z[cm]\n", "{}\t{}\t{}", 0.1, ()),
        ("a.csv", '"",x,y,z,t\n', "p,{},{},{},0", LPS, ()),
        ("a.csv", "# SPACE=LPS\nx,y,z\n", "{},{},{}", LPS, ()),
        ("a.csv", "# space: MNI\nx,y,z\n", "{},{},{}", 1, ()),
        ("a.txt", "# CoordinateSystem = LPS\n", "{} {} {}", LPS, ()),
        ("a.csv", "x,y,z\n(cm),(cm),(cm)\n", "{},{},{}", 0.1, ()),
        ("a.csv", "n,x (cm),y (cm),z (cm)\n,-,-,-\n", "p,{},{},{}", 0.1, ()),
        ("a.csv", "X [m];Y [m];Z [m]\n", "{};{};{}", 0.001, ()),
    ],
)
def test_tables_of_points(moved, name, head, form, factors, flags):
    Path(name).write_text(head + rows(form, POINTS * factors))
    out, first = moved(name, *flags), int(form.startswith("p"))
    stored = np.loadtxt(out, delimiter=",", skiprows=head.count("\n"), usecols=first + np.arange(3))
    assert stored / factors == pytest.approx(POINTS + SHIFT)
    assert read_points(out, 3, *flags[1:]).points == pytest.approx(POINTS + SHIFT)


@pytest.mark.parametrize(
    ("last", "count"),
    [
        (rows("Total,{},{},{}", [POINTS.sum(axis=0)]), 4),
        (
            rows("Sum,{},{},{}", [POINTS.sum(axis=0)])
            + rows("Mean,{},{},{}", [POINTS.mean(axis=0)]),
            4,
        ),
        ("mean,1,2,3\n", 5),
    ],
)
def test_a_row_of_totals_is_no_point(tmp_path, last, count):
    (tmp_path / "a.csv").write_text("name,x,y,z\n" + rows("p,{},{},{}", POINTS) + last)
    assert len(read_points(tmp_path / "a.csv", 3).points) == count


def test_a_comment_names_the_columns_whatever_separates_them(tmp_path):
    (tmp_path / "a.csv").write_text("# z y x\n3,2,1\n")
    assert read_points(tmp_path / "a.csv", 3).points.tolist() == [[1, 2, 3]]


def test_a_box_moves_with_its_point(moved):
    box = {"type": "ROI", "center": [1, 2, 3], "controlPoints": [{"position": [1, 2, 3]}]}
    Path("a.mrk.json").write_text(json.dumps({"markups": [box]}))
    (box,) = json.loads(moved("a.mrk.json").read_text())["markups"]
    assert box["center"] == box["controlPoints"][0]["position"] == [-2, 7, 5]


@pytest.mark.parametrize("frames", [(), (2,)])
def test_labels_that_a_file_has_scaled_get_the_hint_too(moved, capsys, frames):
    labels = np.zeros((12, 12, 12, *frames))
    labels[2:9, 2:9, 2:9], labels[2:5, 2:9, 2:9] = 3, 77
    nibabel.save(nibabel.Nifti1Image(labels, np.eye(4), dtype=np.int16), "a.nii")
    moved("a.nii")
    assert "add --labels" in capsys.readouterr().err


def test_markups_keep_all_else(moved):
    placed = [{"label": "=é", "position": point} for point in (POINTS * LPS).tolist()]
    document = {"markups": [{"type": "Curve", "controlPoints": [*placed, {"position": ""}]}]}
    Path("a.mrk.json").write_text(json.dumps(document))
    found = json.loads(moved("a.mrk.json").read_text(encoding="utf-8"))
    for point, position in zip(placed, ((POINTS + SHIFT) * LPS).tolist(), strict=True):
        point["position"] = position
    assert found == document


def test_a_system_that_contradicts_the_file_is_refused(moved, capsys):
    Path("a.csv").write_text("r,a,s\n1,2,3\n")
    assert main(["apply", "shift.tfm", "a.csv", "--space", "lps", "-o", "b.csv"]) == 2
    assert "says that it is RAS" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [".stl", ".ply", ".obj", ".vtk", ".vtp"])
def test_a_model_in_lps_stays_in_lps_and_says_so(moved, suffix):
    meshio.Mesh(POINTS * LPS, [("triangle", TRIANGLES)]).write("a.stl", binary=True)
    Path("a.stl").write_bytes(
        b"3D Slicer output. SPACE=LPS".ljust(80) + Path("a.stl").read_bytes()[80:]
    )
    twice = moved(moved("a.stl", to=f"b{suffix}").name, to="c.obj")
    assert b"SPACE=LPS" in twice.read_bytes()
    assert meshio.read(twice).points * LPS == pytest.approx(POINTS + 2 * SHIFT)
    assert meshio.read(moved("c.obj", to="d.off")).points == pytest.approx(POINTS + 3 * SHIFT)


@pytest.mark.parametrize(
    ("module", "kind", "name"), [(vtkIOLegacy, "", "a.vtk"), (vtkIOXML, "XML", "a.vtp")]
)
def test_polydata(moved, module, kind, name):
    sphere = vtkSphereSource()
    sphere.SetRadius(20)
    writer, reader = (getattr(module, f"vtk{kind}PolyData{end}")() for end in ("Writer", "Reader"))
    writer.SetInputConnection(sphere.GetOutputPort())
    writer.SetFileName(name)
    writer.Write()
    reader.SetFileName(str(moved(name)))
    reader.Update()
    before, after = (vtk_to_numpy(s.GetOutput().GetPoints().GetData()) for s in (sphere, reader))
    assert after == pytest.approx(before + SHIFT, abs=1e-3)
    assert reader.GetOutput().GetNumberOfPolys() == sphere.GetOutput().GetNumberOfPolys()


def test_cortical_surfaces_are_placed_by_their_volume(moved):
    turn = Rotation.from_euler("xyz", (10, 20, -15), degrees=True).as_matrix()
    volume = nibabel.MGHImage(np.zeros((4, 4, 4), np.uint8), np.eye(4)).header
    volume["Mdc"], volume["Pxyz_c"] = turn.T, (7, -30, 12)
    to_scanner = volume.get_vox2ras() @ np.linalg.inv(volume.get_vox2ras_tkr())
    own = nibabel.affines.apply_affine(np.linalg.inv(to_scanner), POINTS)
    geometry = dict(zip("xyzc", [*turn.T, volume["Pxyz_c"]], strict=True))
    facts = {
        "head": [2, 0, 20],
        "valid": "1",
        "filename": "a",
        "volume": [4] * 3,
        "voxelsize": [1] * 3,
    }
    facts |= {f"{axis}ras": vector for axis, vector in geometry.items()}
    nibabel.freesurfer.write_geometry("lh.pial", own, TRIANGLES, volume_info=facts)
    meta = {
        f"VolGeom{axis.upper()}_{letter}": str(x)
        for axis, vector in geometry.items()
        for letter, x in zip("RAS", vector, strict=True)
    }
    arrays = [nibabel.gifti.GiftiDataArray(own.astype("f4"), "pointset", meta=meta)]
    arrays.append(nibabel.gifti.GiftiDataArray(TRIANGLES, "triangle"))
    nibabel.save(nibabel.GiftiImage(darrays=arrays), "lh.surf.gii")
    for name in ("lh.pial", "lh.surf.gii"):
        twice = moved(moved(name).name, to=f"{name}.obj")
        assert meshio.read(twice).points == pytest.approx(POINTS + 2 * SHIFT, abs=1e-3)
    assert nibabel.freesurfer.read_geometry("out_lh.pial", True)[2]["filename"] == "a"


@pytest.mark.parametrize("suffix", [".inp", ".xml", ".node", ".mesh", ".msh", ".vtk"])
def test_tags_survive_each_format(moved, suffix):
    meshio.Mesh(TWO_CELLS[0], [("tetra", TWO_CELLS[1])], cell_data={"tissue": [[7, 3]]}).write(
        "a.vtu"
    )
    there = moved("a.vtu", to=f"b{suffix}")
    for path in (there, moved(there.name, to="c.vtu")):
        assert read_mesh(path).tags.tolist() == [7, 3]


def test_abaqus_sets_that_hold_everything_give_no_tags(tmp_path):
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(TWO_CELLS[0], 1))
    head = "*ELEMENT, TYPE=C3D4, ELSET=EALL\n"
    text = f"*NODE\n{nodes}{head}1, 1, 2, 3, 4\n{head}2, 1, 2, 4, 5\n3, 2, 3, 4, 5\n"
    (tmp_path / "a.inp").write_text(text)
    assert read_mesh(tmp_path / "a.inp").tags.tolist() == [1, 1, 1]


def test_gmsh_with_elements_in_no_group(tmp_path):
    (tmp_path / "a.msh").write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n0 0 0 2\n1 0 0 0 1 1 1 1 5 0\n"
        "2 0 0 0 1 1 1 0 0\n$EndEntities\n$Nodes\n1 5 1 5\n3 1 0 5\n1\n2\n3\n4\n5\n"
        + rows("{} {} {}", TWO_CELLS[0])
        + "$EndNodes\n$Elements\n2 2 1 2\n3 1 4 1\n1 1 2 3 4\n3 2 4 1\n2 1 2 4 5\n$EndElements\n"
    )
    assert read_mesh(tmp_path / "a.msh").tags.tolist() == [5, 0]


def test_our_own_series_is_read_and_moved(moved):
    mesh, density = Mesh(*TWO_CELLS, np.array([1, 2])).tidied(), np.arange(10.0).reshape(2, 5)
    Series(mesh, np.array([0.0, 9]), {"density": density}).write(Path("series.xdmf"))
    assert read_mesh("series.xdmf").tags.tolist() == [1, 2]
    found = Series.read(moved("series.xdmf"))
    assert found.mesh.points == pytest.approx(mesh.points + SHIFT)
    assert np.array_equal(found.fields["density"], density)


def test_colors_times_and_labels(moved, capsys):
    colors = np.zeros((12, 12, 12), [(letter, "u1") for letter in "RGB"])
    colors["G"][2:6, 7:9, 3:5] = 200
    nibabel.save(nibabel.Nifti1Image(colors, np.eye(4)), "a.nii")
    stored = nibabel.load(moved("a.nii", "--reference", "a.nii")).dataobj
    assert np.array_equal(np.asanyarray(stored), np.roll(colors, SHIFT.astype(int), (0, 1, 2)))
    series = nibabel.Nifti1Image(np.random.default_rng(0).random((12, 12, 12, 5)), np.eye(4))
    series.header["pixdim"][4] = 2.5
    nibabel.save(series, "b.nii")
    assert nibabel.load(moved("b.nii")).header.get_zooms()[3] == 2.5
    series = nibabel.Nifti1Image(np.rint(series.dataobj), None, series.header)
    nibabel.save(series, "labeled.nii")
    frames = nibabel.load(moved("labeled.nii", "--labels", "--reference", "a.nii"))
    assert frames.header.get_zooms()[3] == 2.5
    assert np.array_equal(frames.dataobj[3:, :-5, 2:], series.dataobj[:-3, 5:, :-2])
    assert "warning" not in capsys.readouterr().err
    labels = np.zeros((12, 12, 12), np.uint8)
    labels[2:9, 2:9, 2:9] = 4
    nibabel.save(nibabel.Nifti1Image(labels, np.eye(4)), "c.nii")
    moved("c.nii")
    assert "add --labels" in capsys.readouterr().err


@pytest.mark.parametrize("degrees", [(12, -7), (0, 0)], ids=["turned", "sheared"])
def test_itk_gets_warps_of_its_own_where_it_takes_the_qform(tmp_path, degrees):
    shear = np.eye(4)
    shear[1, 2] = 0.0 if any(degrees) else 0.1
    paths = [tmp_path / "fixed.nii", tmp_path / "moving.nii"]
    for image, path, angle in zip(images(3, 24), paths, degrees, strict=True):
        stored, turn = nibabel.Nifti1Image(image.array, image.affine), np.eye(4)
        turn[:3, :3] = Rotation.from_euler("z", angle, degrees=True).as_matrix()
        stored.set_qform(turn @ image.affine, "scanner")
        stored.set_sform(shear @ image.affine, "aligned" if any(degrees) else "scanner")
        nibabel.save(stored, path)
    result = register(*paths, RegistrationOptions(affine_only=True))
    save(result, tmp_path / "out")
    field = itk.ReadImage(tmp_path / "out/itk_warp.nii.gz", itk.sitkVectorFloat64)
    fixed, moving = map(itk.ReadImage, paths)
    by_itk = itk.GetArrayFromImage(
        itk.Resample(moving, fixed, itk.DisplacementFieldTransform(field))
    )
    assert np.abs(by_itk.T - read_image(tmp_path / "out/warped.nii.gz").array).max() < 1e-3
    # One names the warps, and one each header whose two forms differ by more than shear.
    assert sum("qform" in text for text in result.summary["warnings"]) == 1 + 2 * any(degrees)
