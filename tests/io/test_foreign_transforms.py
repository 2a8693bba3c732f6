"""Other tools' transforms move an image as their own conventions say."""

import json

import nibabel
import numpy as np
import pytest
import SimpleITK as itk
from scipy.spatial.transform import Rotation
from support import picture

from femopt import (
    Image,
    InputError,
    convert_transform,
    read_image,
    warp_image,
    warp_points,
    write_image,
)
from femopt.imaging.image import transform
from femopt.registration.preprocessing.landmarks import read_landmarks

FIXED = picture(lambda x, y, z: 0 * x, (20, 22, 24), (3, 3, 2.5))
MOVING = picture(lambda x, y, z: x + 2 * y + 4 * z + 500, (50, 44, 40), (-2, 2.5, 3))
POINTS, LPS = FIXED.grid.points(), np.array([-1, -1, 1])
AFFINE = np.eye(4)
AFFINE[:3] = np.c_[1.05 * Rotation.from_rotvec([0.1, -0.05, 0.15]).as_matrix(), [4, -3, 2]]
LANDED = transform(AFFINE, POINTS)
# By FSL's rule, only the image with right-handed axes is mirrored.
FSL_FIXED = np.array([[-3, 0, 0, 57], [0, 3, 0, 0], [0, 0, 2.5, 0], [0, 0, 0, 1]])
FSL_FIXED, FSL_MOVING = (
    FSL_FIXED @ np.linalg.inv(FIXED.affine),
    np.diag([2, 2.5, 3, 1]) @ np.linalg.inv(MOVING.affine),
)


def rows(matrix, row_format="{} {} {} {}"):
    return "\n".join(row_format.format(*row) for row in matrix) + "\n"


def volume(side, image):
    grid, (x, y, z) = image.grid, (image.affine[:3, :3] / image.grid.spacing).T
    facts = {"volume": grid.shape, "voxelsize": grid.spacing, "xras": x, "yras": y, "zras": z}
    facts["cras"] = grid.to_world(np.array(grid.shape) / 2)
    return f"{side} volume info\n" + "".join(
        f"{k} = {rows([v], '{} {} {}')}" for k, v in facts.items()
    )


def assert_lands_at(points, path):
    moved = warp_image(path, MOVING, reference=FIXED).array
    assert moved == pytest.approx(points @ (1, 2, 4) + 500, abs=0.1)


BACK = np.linalg.inv(AFFINE)
FLIRT = FSL_FIXED @ BACK @ np.linalg.inv(FSL_MOVING)
MINC = "MNI Transform File\n% a remark\nTransform_Type = Linear;\n{}Linear_Transform =\n{};\n"
MATRICES = {
    "flirt.txt": rows(FLIRT, "{}  {}  {}  {}  "),
    "flirt.mat": rows(FLIRT),
    "greedy.mat": rows(AFFINE, "{} {} {} {} "),
    "niftyreg.txt": rows(AFFINE),
    "talairach.xfm": MINC.format("", rows(BACK[:3])),
    "inverted.xfm": MINC.format("Invert_Flag = True;\n", rows(AFFINE[:3])),
    "ras.lta": "type = 1 # RAS\nnxforms = 1\n1 4 4\n" + rows(BACK),
    "voxels.lta": "type = 0\nnxforms = 1\n1 4 4\n"
    + rows(np.linalg.inv(FIXED.affine) @ BACK @ MOVING.affine)
    + volume("src", MOVING)
    + volume("dst", FIXED),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_in_a_text_file(name, tmp_path):
    (tmp_path / name).write_text(MATRICES[name])
    assert_lands_at(LANDED, tmp_path / name)
    ramp = FIXED.with_array(POINTS[..., 0])
    back = warp_image(tmp_path / name, ramp, reference=MOVING, inverse=True).array[
        22:28, 19:25, 17:23
    ]
    assert back == pytest.approx(
        transform(BACK, MOVING.grid.points())[22:28, 19:25, 17:23, 0], abs=1e-3
    )


FIELDS = {
    "itk": ((LANDED - POINTS) * LPS, 1007, "", 0),
    "displacement": (LANDED - POINTS, 1006, "", 0),
    "niftyreg shifts": (LANDED - POINTS, 1007, "NREG_TRANS", 1),
    "niftyreg positions": (LANDED, 1007, "NREG_TRANS", 0),
    "spm": (LANDED, 1007, "Mapping", 0),
    "bare positions": (LANDED, 0, "", 0),
    "fnirt relative": (transform(FSL_MOVING, LANDED) - transform(FSL_FIXED, POINTS), 2006, "", 0),
    "fnirt absolute": (transform(FSL_MOVING, LANDED), 2006, "", 0),
}


def write_field(path, values, code, name, kind, affine=FIXED.affine):
    stored = nibabel.Nifti1Image(
        np.float32(values if code in (0, 2006) else values[:, :, :, None]), affine
    )
    stored.header["intent_code"], stored.header["intent_name"], stored.header["intent_p1"] = (
        code,
        name,
        kind,
    )
    nibabel.save(stored, path)
    return path


@pytest.mark.parametrize("tool", FIELDS)
def test_a_field_is_read_as_its_header_declares(tool, tmp_path):
    assert_lands_at(LANDED, write_field(tmp_path / "field.nii", *FIELDS[tool]))


def test_niftyregs_spline_reproduces_an_affine(tmp_path):
    knots = picture(lambda x, y, z: 0 * x, (10, 10, 10), 12)
    places = transform(AFFINE, knots.grid.points())
    assert_lands_at(
        LANDED, write_field(tmp_path / "cpp.nii", places, 1007, "NREG_TRANS", 2, knots.affine)
    )


def itk_parts(tmp_path):
    write_image(MOVING, tmp_path / "moving.nii")
    spline = itk.BSplineTransformInitializer(itk.ReadImage(tmp_path / "moving.nii"), [3, 4, 3])
    spline.SetParameters(
        np.random.default_rng(0).normal(0, 3, spline.GetNumberOfParameters()).tolist()
    )
    return spline, itk.Euler3DTransform((3, -2, 5), 0.1, -0.05, 0.08, (2, 1, -3))


def by_itk(stored):
    moved = [stored.TransformPoint(point) for point in (POINTS * LPS).reshape(-1, 3).tolist()]
    return np.reshape(moved, POINTS.shape) * LPS


@pytest.mark.parametrize("is_field", [False, True])
def test_itks_composite_transform(is_field, tmp_path):
    spline, rigid = itk_parts(tmp_path)
    if is_field:
        sampler = itk.TransformToDisplacementFieldFilter()
        sampler.SetReferenceImage(itk.ReadImage(tmp_path / "moving.nii"))
        spline = itk.DisplacementFieldTransform(sampler.Execute(spline))
    both = itk.CompositeTransform([rigid, spline])
    itk.WriteTransform(both, tmp_path / "both.h5")
    assert_lands_at(by_itk(both), tmp_path / "both.h5")
    some = np.s_[::7, ::7, ::7]
    assert warp_points(tmp_path / "both.h5", by_itk(both)[some]) == pytest.approx(
        POINTS[some], abs=0.05
    )


def test_elastixs_chain_of_parameter_files(tmp_path):
    spline, rigid = itk_parts(tmp_path)
    lattice = np.array(spline.GetFixedParameters())

    def write(name, **entries):
        lines = (
            f"({k} {v if isinstance(v, str) else ' '.join(map(str, v))})"
            for k, v in entries.items()
        )
        (tmp_path / name).write_text("\n".join(["(FixedImageDimension 3)", *lines]))

    write(
        "0.txt",
        Transform='"EulerTransform"',
        TransformParameters=rigid.GetParameters(),
        CenterOfRotationPoint=rigid.GetCenter(),
    )
    write(
        "1.txt",
        Transform='"BSplineTransform"',
        TransformParameters=spline.GetParameters(),
        InitialTransformParametersFileName='"C:\\elsewhere\\0.txt"',
        GridSize=lattice[:3],
        GridOrigin=lattice[3:6],
        GridSpacing=lattice[6:9],
        GridDirection=lattice[9:],
    )
    assert_lands_at(by_itk(itk.CompositeTransform([spline, rigid])), tmp_path / "1.txt")


def test_what_is_not_read_is_refused_by_its_name(tmp_path):
    (tmp_path / "a.m3z").write_bytes(b"\x1f\x8b")
    (tmp_path / "b.mat").write_text(MATRICES["flirt.mat"])
    causes = {
        tmp_path / "a.m3z": "mri_warp_convert",
        tmp_path / "b.mat": "FSL's transforms hold no world coordinates",
        write_field(tmp_path / "c.nii", POINTS, 2007, "", 0): "fnirtfileutils",
        write_field(tmp_path / "d.nii", POINTS, 1007, "NREG_TRANS", 5): "reg_transform",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            warp_image(path, MOVING)


SHIFT = FIXED.with_array(np.full((*FIXED.grid.shape, 3), 1, np.float32))


def test_a_dose_does_not_go_on_beyond_its_grid():
    dose = picture(lambda *x: 60 / (1 + (np.linalg.norm(x, axis=0) / 12) ** 3), (9, 9, 9), 4)
    assert not warp_image(SHIFT, dose).array[np.abs(POINTS).max(axis=-1) > 20].any()


def test_a_voxel_that_was_not_measured_does_not_count_as_zero():
    holed = read_image(FIXED.with_array(np.where(POINTS[..., 0] > 0, np.nan, 7.0)))
    assert np.unique(warp_image(SHIFT, holed).array.round(4)).tolist() == [0, 7]


def test_labels_beyond_31_bits_keep_their_values(tmp_path):
    labels = Image(np.where(POINTS[..., 0] > 0, 2**60 + 1, 2**33), FIXED.grid)
    write_image(warp_image(SHIFT, labels, labels=True), tmp_path / "moved.nii")
    assert {*np.unique(read_image(tmp_path / "moved.nii").array).tolist()} - {0} == {
        2**33,
        2**60 + 1,
    }


@pytest.mark.parametrize("noise", [0, 3])
def test_a_level_background_goes_on_beyond_the_grid(noise):
    blob = picture(lambda *x: 40 + 500 * np.exp(-np.square(x).sum(axis=0) / 30), (15, 15, 15), 2.4)
    noisy = blob.array + noise * np.random.default_rng(0).standard_normal(blob.array.shape)
    assert warp_image(SHIFT, blob.with_array(noisy)).array[0, 0, 0] == pytest.approx(40, abs=1)


def test_a_skipped_landmark_takes_its_partner_along(tmp_path):
    places = np.arange(15.0).reshape(5, 3)
    for name, skipped in (("fixed", 0), ("moving", 3)):
        points = [{"position": place, "positionStatus": "defined"} for place in places.tolist()]
        points[skipped]["positionStatus"] = "missing"
        markup = {"coordinateSystem": "RAS", "controlPoints": points}
        (tmp_path / f"{name}.json").write_text(json.dumps({"markups": [markup]}))
    found = read_landmarks((tmp_path / "fixed.json", tmp_path / "moving.json"), (FIXED, MOVING), 1)
    assert found.fixed.tolist() == found.moving.tolist() == places[[1, 2, 4]].tolist()


@pytest.mark.parametrize(
    ("to", "name"),
    [
        *[("fsl", "a.mat"), ("freesurfer", "a.lta"), ("itk", "a.tfm")],
        *[("fsl", "w.nii.gz"), ("freesurfer", "w.nii.gz"), ("itk", "w.nii")],
    ],
)
def test_a_converted_transform_moves_the_image_alike(to, name, tmp_path):
    (tmp_path / "given.lta").write_text(MATRICES["ras.lta"])
    convert_transform(tmp_path / "given.lta", tmp_path / name, to=to, fixed=FIXED, moving=MOVING)
    assert_lands_at(LANDED, tmp_path / name)
    assert {path.name for path in tmp_path.iterdir()} == {"given.lta", name}
    if name == "a.mat":
        assert np.loadtxt(tmp_path / name) == pytest.approx(FLIRT, abs=1e-6)


def test_a_conversion_that_would_lose_something_is_refused(tmp_path):
    warp = FIXED.with_array(LANDED - POINTS + np.sin(POINTS))
    with pytest.raises(InputError, match="this map deforms"):
        convert_transform(warp, tmp_path / "a.mat", to="fsl", moving=MOVING)
    with pytest.raises(InputError, match="moving image"):
        convert_transform(warp, tmp_path / "w.nii.gz", to="fsl")


def test_a_direction_is_not_averaged_with_its_opposite():
    signs = np.random.default_rng(0).choice([-1, 1], (*FIXED.grid.shape, 1))
    shift = FIXED.with_array(0 * POINTS + 1.3)
    moved = warp_image(shift, FIXED.with_array(signs * [0.6, 0.8, 0]), reorient="vectors").array
    assert np.abs(moved[:-1, :-1, :-1] @ [0.6, 0.8, 0]) == pytest.approx(1, abs=1e-5)
    # A velocity does pass through zero.
    moved = warp_image(shift, FIXED.with_array(POINTS * [1, 0, 0]), reorient="vectors").array
    assert moved[:-1, :-1, :-1, 0] == pytest.approx(POINTS[:-1, :-1, :-1, 0] + 1.3, abs=1e-4)


def test_an_image_on_an_mni_grid_says_so(tmp_path):
    template = nibabel.Nifti1Image(FIXED.array.astype(np.float32), FIXED.affine)
    template.set_sform(FIXED.affine, "mni")
    (tmp_path / "a.lta").write_text(MATRICES["ras.lta"])
    write_image(warp_image(tmp_path / "a.lta", MOVING, reference=template), tmp_path / "out.nii")
    assert nibabel.load(tmp_path / "out.nii").header["sform_code"] == 4
