"""Scores of a written warp, through SimpleITK, so that none rests on femopt's resampling."""

import csv
from pathlib import Path

import numpy as np
import SimpleITK as itk
from helpers.spoiling import Known

import femopt

_LPS = np.array([-1, -1, 1])
_LEAST_LABEL_VOXELS = 100


def _field(folder: Path) -> itk.Image:
    return itk.ReadImage(folder / "warp.nii.gz", itk.sitkVectorFloat64)


def _moved(folder: Path, points: np.ndarray) -> np.ndarray:
    transform = itk.DisplacementFieldTransform(_field(folder))
    signs = _LPS[: points.shape[1]]
    return np.array([transform.TransformPoint(p) for p in (points * signs).tolist()]) * signs


def folds(folder: Path) -> int:
    field = _field(folder)
    # ITK's filter ignores the grid's direction, so the vectors are turned to the grid's axes.
    vectors = itk.GetArrayFromImage(field) @ np.reshape(
        field.GetDirection(), (field.GetDimension(), -1)
    )
    along_axes = itk.GetImageFromArray(vectors, isVector=True)
    along_axes.SetSpacing(field.GetSpacing())
    determinant = itk.DisplacementFieldJacobianDeterminant(along_axes)
    return int((itk.GetArrayViewFromImage(determinant) <= 0).sum())


def landmark_errors(folder: Path, fixed: Path, moving: Path) -> dict[str, float]:
    """The mean in mm for each `region` of the lists."""
    tables = [list(csv.DictReader(path.read_text().splitlines())) for path in (fixed, moving)]
    start, end = (np.array([[float(row[a]) for a in "xyz"] for row in rows]) for rows in tables)
    errors = np.linalg.norm(_moved(folder, start) - end, axis=1)
    regions = np.array([row["region"] for row in tables[0]])
    return {region: float(errors[regions == region].mean()) for region in np.unique(regions)}


def map_error(folder: Path, pair: Known) -> dict[str, float]:
    """The mean in mm, over every seventh scored voxel."""
    points, truth = pair.fixed.grid.points()[pair.scored][::7], pair.truth[pair.scored][::7]
    return {"error": float(np.linalg.norm(_moved(folder, points) - truth, axis=1).mean())}


def pixel_errors(folder: Path, fixed: Path, moving: Path) -> dict[str, float]:
    """In percent of the diagonal, for pictures with a list of pixels beside each."""
    pictures = [femopt.read_image(path).grid for path in (fixed, moving)]
    start, end = (
        np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)[:, 1:]
        for path in (fixed, moving)
    )
    count = min(len(start), len(end))
    landed = pictures[1].to_index(_moved(folder, pictures[0].to_world(start[:count])))
    errors = 100 * np.linalg.norm(landed - end[:count], axis=1) / np.hypot(*pictures[0].shape)
    return {"median_percent": float(np.median(errors)), "mean_percent": float(errors.mean())}


def dice(folder: Path, fixed: Path, moving: Path, labels: range) -> dict[str, float]:
    target = itk.ReadImage(fixed, itk.sitkInt32)
    return {"dice": mean_dice(target, carried(moving, _field(folder), target), labels)}


def carried(labels: Path, field: itk.Image, grid: itk.Image | None = None) -> itk.Image:
    source = itk.ReadImage(labels, itk.sitkInt32)
    transform = itk.DisplacementFieldTransform(itk.Image(field))
    return itk.Resample(source, field if grid is None else grid, transform, itk.sitkNearestNeighbor)


def mean_dice(target: itk.Image, found: itk.Image, labels: range) -> float:
    """Over those of the labels that the target has, leaving out stray ones."""
    overlap = itk.LabelOverlapMeasuresImageFilter()
    overlap.Execute(found, target)
    present, counts = np.unique(itk.GetArrayViewFromImage(target), return_counts=True)
    scored = [int(n) for n in present[counts >= _LEAST_LABEL_VOXELS] if int(n) in labels]
    return float(np.mean([overlap.GetDiceCoefficient(n) for n in scored]))
