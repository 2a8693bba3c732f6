"""Doses, segments and contours in DICOM and NRRD, and slices at uneven steps or times."""

import nrrd
import numpy as np
import pytest
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from femopt import read_image
from femopt.imaging.interpolation.resampling import sample

PLANE = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [2, 2]}


def item(**attributes):
    made = Dataset()
    made.update(attributes)
    return made


def write(path, frames=None, **attributes):
    data = item(SOPClassUID=uid.CTImageStorage, SOPInstanceUID=uid.generate_uid(), **attributes)
    if frames is not None:
        count, rows, columns = np.shape(frames)
        data.update(
            {"Rows": rows, "Columns": columns, "NumberOfFrames": count, "SamplesPerPixel": 1}
        )
        data.update(
            {"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 0}
        )
        data.PhotometricInterpretation, data.SeriesInstanceUID = "MONOCHROME2", "2.25.2"
        data.PixelData = np.rint(frames).astype("<u2").tobytes()
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    data.save_as(path, enforce_file_format=True)
    return path


def assert_shows_its_height(image, ends):
    heights = image.grid.points()[..., 2]
    assert (heights.min(), heights.max()) == pytest.approx(ends)
    assert image.array == pytest.approx(heights, abs=0.01)


@pytest.mark.parametrize(
    "offsets", [[0, 3, 6, 9], [0, 3, 6, 12], [20, 23, 26, 29], [0, -2, -4, -6]]
)
def test_a_dose_is_in_grays_at_its_planes(offsets, tmp_path):
    heights = 20 + np.subtract(offsets, offsets[0])
    facts = {"Modality": "RTDOSE", "DoseGridScaling": 0.001, "GridFrameOffsetVector": offsets}
    frames = 1000 * heights[:, None, None] * np.ones((4, 4))
    path = write(tmp_path / "dose.dcm", frames, ImagePositionPatient=[0, 0, 20], **facts, **PLANE)
    assert_shows_its_height(read_image(path), (heights.min(), heights.max()))


@pytest.mark.parametrize("steps", [[2.5] * 4 + [5] * 3, [2.0] * 15 + [2.08] * 15])
def test_slices_at_uneven_steps_stay_where_they_are(steps, tmp_path):
    heights = np.cumsum([10, *steps]).round(2)
    for n, z in enumerate(heights.tolist()):
        frames = np.full((1, 4, 4), 100 * z)
        write(
            tmp_path / f"{n}.dcm",
            frames,
            ImagePositionPatient=[0, 0, z],
            RescaleSlope=0.01,
            **PLANE,
        )
    assert_shows_its_height(read_image(tmp_path), heights[[0, -1]])


def test_a_dynamic_pet_runs_forward_in_time_however_it_is_numbered(tmp_path):
    for n, (frame, z) in enumerate(np.ndindex(3, 2)):
        facts = {"Modality": "PT", "InstanceNumber": 6 - n, "FrameReferenceTime": 60_000 * frame}
        write(
            tmp_path / f"{n}.dcm",
            np.full((1, 4, 4), frame),
            ImagePositionPatient=[0, 0, z],
            **facts,
            **PLANE,
        )
    image = read_image(tmp_path)
    assert (image.array[0, 0, 0].tolist(), image.interval) == ([0, 1, 2], 60)


def test_a_segmentation_has_its_segments_numbers_and_the_smaller_on_top(tmp_path):
    organ, lesion = np.ones((6, 6)), np.pad(np.ones((2, 2)), 2)
    frames = [(2, 0, organ), (2, 3, organ), (1, 3, lesion), (1, 12, lesion)]
    own = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            SegmentIdentificationSequence=[item(ReferencedSegmentNumber=number)],
        )
        for number, z, _ in frames
    ]
    facts = {"Modality": "SEG", "PerFrameFunctionalGroupsSequence": own, **PLANE}
    image = read_image(write(tmp_path / "seg.dcm", [frame for *_, frame in frames], **facts))
    places = [[-4, -4, z] for z in (0, 3, 6, 9, 12)] + [[0, 0, 3], [0, 0, 12]]
    assert sample(image, np.array(places, float), order=0).tolist() == [2, 1, 0, 0, 1, 2, 0]


def test_contours_are_filled_and_keep_their_holes(tmp_path):
    def circle(radius, z):
        angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
        points = np.c_[30 + radius * np.cos(angles), radius * np.sin(angles), z + 0 * angles]
        return item(
            ContourGeometricType="CLOSED_PLANAR", ContourData=points.round(3).ravel().tolist()
        )

    rings = [circle(radius, z) for z in (10, 13, 16) for radius in (12, 5)]
    regions = [item(ReferencedROINumber=7, ContourSequence=rings)]
    image = read_image(write(tmp_path / "rs.dcm", Modality="RTSTRUCT", ROIContourSequence=regions))
    inside = image.grid.points()[image.array == 7]
    assert len(inside) * image.grid.voxel_volume == pytest.approx(9 * np.pi * (144 - 25), rel=0.01)
    assert inside.mean(axis=0) == pytest.approx((-30, 0, 13), abs=0.05)


@pytest.mark.parametrize(("values", "labels"), [((1, 1), (1, 2)), ((5, 3), (5, 3))])
def test_slicers_layers_become_one_label_map(values, labels, tmp_path):
    radius = np.linalg.norm(np.indices((9, 9, 9)) - 4, axis=0)
    header = {"space": "LPS", "kinds": ["list", *["domain"] * 3]}
    header["space directions"] = np.vstack([[np.nan] * 3, np.eye(3)])
    for n, value in enumerate(values):
        header |= {
            f"Segment{n}_{k}": str(v) for k, v in {"ID": n, "Layer": n, "LabelValue": value}.items()
        }
    layers = np.uint8([values[0] * (radius < 4), values[1] * (radius < 2)])
    nrrd.write(str(tmp_path / "a.seg.nrrd"), layers, header)
    wanted = np.select([radius < 2, radius < 4], labels[::-1])
    assert np.array_equal(read_image(tmp_path / "a.seg.nrrd").array, wanted)
