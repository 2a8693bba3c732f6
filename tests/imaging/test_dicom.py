"""DICOM volumes, as scanners and anonymizers write them."""

import numpy as np
import pytest
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage

from femopt import InputError, read_image

PIXELS = np.arange(20, dtype=np.uint16).reshape(4, 5) + 1000
AFFINE = np.array([[-2, 0, 0, -3], [0, -1.5, 0, 4], [0, 0, 8, 10], [0, 0, 0, 1]])


def attributes(**values):
    data = Dataset()
    data.update(values)
    return data


def write(path, pixels, kind=MRImageStorage, **values):
    data = attributes(SOPClassUID=kind, SeriesInstanceUID="1.2.3", Modality="MR", **values)
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID, data.SOPInstanceUID = ExplicitVRLittleEndian, "1.2.3.4"
    data.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    path.parent.mkdir(exist_ok=True)
    data.save_as(path, enforce_file_format=True)


def write_slice(path, z, axes=(1, 0, 0, 0, 1, 0), **values):
    place = {"ImagePositionPatient": [3, -4, z], "ImageOrientationPatient": list(axes)}
    write(path, PIXELS, PixelSpacing=[1.5, 2], SliceThickness=8, **place, **values)


@pytest.mark.parametrize("name", ["a.dcm", "IM_0001"])
def test_an_enhanced_file_with_rounded_places_and_a_scale_for_each_frame(tmp_path, name):
    frames = [
        attributes(
            PlanePositionSequence=[attributes(ImagePositionPatient=[3, -4, z])],
            PixelValueTransformationSequence=[attributes(RescaleSlope=slope, RescaleIntercept=5)],
        )
        for z, slope in ((34, 4), (10, 1), (18.01, 0.5), (25.99, 3))
    ]
    shared = attributes(
        PixelMeasuresSequence=[attributes(PixelSpacing=[1.5, 2], SliceThickness=6)],
        PlaneOrientationSequence=[attributes(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
    )
    groups = {
        "PerFrameFunctionalGroupsSequence": frames,
        "SharedFunctionalGroupsSequence": [shared],
    }
    write(tmp_path / name, np.stack([PIXELS] * 4), EnhancedMRImageStorage, **groups)
    for source in (tmp_path / name, tmp_path):
        image = read_image(source)
        assert image.affine == pytest.approx(AFFINE)
        assert image.array == pytest.approx(PIXELS.T[..., None] * [1, 0.5, 3, 4] + 5)


def test_each_slice_of_a_series_has_its_own_scale_and_a_scout_is_left_out(tmp_path, caplog):
    for n, slope in enumerate((1, 0.25, 100)):
        write_slice(tmp_path / f"{3 - n}", 10 + 8 * n, RescaleSlope=slope, RescaleIntercept=0)
    write_slice(tmp_path / "scout", 0, (1, 0, 0, 0, 0, 1))
    image = read_image(tmp_path)
    assert image.affine == pytest.approx(AFFINE)
    assert image.array == pytest.approx(PIXELS.T[..., None] * [1, 0.25, 100])
    assert "1 pictures do not fit" in caplog.text


def test_repeated_places_are_frames_unless_one_is_missing(tmp_path):
    for number, (frame, z) in enumerate(np.ndindex(3, 2)):
        scale = {"RescaleSlope": 1, "RescaleIntercept": frame}
        write_slice(tmp_path / f"{9 - number}.dcm", 10 + 8 * z, InstanceNumber=number, **scale)
    assert read_image(tmp_path).array[0, 0].tolist() == [[1000, 1001, 1002]] * 2
    (tmp_path / "9.dcm").unlink()
    with pytest.raises(InputError, match="is one missing"):
        read_image(tmp_path)
