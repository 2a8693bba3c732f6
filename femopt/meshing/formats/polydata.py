"""VTK's surfaces, and Slicer's marked grids, through VTK."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from femopt.meshing.formats.stored import Stored, appended_names, marked_space
from femopt.runtime.arrays import Array

_SIGNS = {".vtk": b"POLYDATA", ".vtu": b'Name="SPACE"', ".vtp": b""}


def needs_vtk(path: Path) -> bool:
    with path.open("rb") as stream:
        return path.suffix.lower() in _SIGNS and _SIGNS[path.suffix.lower()] in stream.read(2048)


def read_with_vtk(path: Path) -> Stored:
    from vtkmodules.util.numpy_support import numpy_to_vtk

    data = _read(path)
    if data is None or not data.GetNumberOfPoints():
        raise ValueError("it is damaged or empty")
    if not data.IsA("vtkPointSet"):
        raise ValueError("it holds an image; save that as NIfTI or NRRD")
    field = data.GetFieldData().GetAbstractArray("SPACE")
    space = field.GetValue(0).lower() if field else marked_space(path)

    def rewrite(moved: Array, target: Path) -> None:
        data.GetPoints().SetData(numpy_to_vtk(np.ascontiguousarray(moved), deep=True))
        # They would no longer be normal, and viewers make them anew.
        for attributes in (data.GetPointData(), data.GetCellData()):
            attributes.SetNormals(None)
        _write(data, target, space)

    return Stored(_as_meshio(data), space, rewrite, appended_names(path))


def write_polydata(mesh: Any, path: Path, space: str | None) -> None:
    from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

    with tempfile.TemporaryDirectory() as folder:
        mesh.write(grid := Path(folder, "grid.vtu"))
        _write(_filtered(vtkGeometryFilter(), _read(grid)), path, space)


def _read(path: Path) -> Any:
    from vtkmodules import vtkIOLegacy, vtkIOXML
    from vtkmodules.vtkCommonCore import vtkObject

    vtkObject.GlobalWarningDisplayOff()
    if path.suffix.lower() == ".vtk":
        reader = vtkIOLegacy.vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Tensors", "ColorScalars", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    else:
        reader = getattr(vtkIOXML, f"vtkXML{_kind(path)}Reader")()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def _write(data: Any, path: Path, space: str | None) -> None:
    from vtkmodules import vtkIOLegacy, vtkIOXML
    from vtkmodules.vtkCommonCore import vtkStringArray

    if path.suffix.lower() == ".vtk":
        writer = vtkIOLegacy.vtkDataSetWriter()
        writer.SetHeader(f"SPACE={space.upper()}" if space else "femopt")
        # Many readers do not know the later version.
        writer.SetFileVersion(42)
    else:
        writer = getattr(vtkIOXML, f"vtkXML{_kind(path)}Writer")()
        if space:
            field = vtkStringArray()
            field.SetName("SPACE")
            field.InsertNextValue(space.upper())
            data.GetFieldData().AddArray(field)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    if not writer.Write():
        raise OSError(f"{path.name}: could not be written")


def _kind(path: Path) -> str:
    return "PolyData" if path.suffix.lower() == ".vtp" else "UnstructuredGrid"


def _as_meshio(data: Any) -> Any:
    """With strips and polygons as triangles."""
    import meshio
    from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkTriangleFilter

    simple = _filtered(vtkTriangleFilter(), data) if data.IsA("vtkPolyData") else data
    if not simple.GetNumberOfCells():
        return meshio.Mesh(np.array(data.GetPoints().GetData()), [])
    grid = _filtered(vtkAppendFilter(), simple)
    grid.GetFieldData().Initialize()
    with tempfile.TemporaryDirectory() as folder:
        _write(grid, path := Path(folder, "grid.vtu"), None)
        return meshio.read(path)


def _filtered(step: Any, data: Any) -> Any:
    step.SetInputData(data)
    step.Update()
    return step.GetOutput()
