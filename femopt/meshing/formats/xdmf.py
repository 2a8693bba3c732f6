"""XDMF with several grids, as FEniCS writes it, and with tagged facets beside the cells."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np

from femopt.meshing.formats.tags import merged
from femopt.runtime.files import heavy_data_of

FACET_TAGS = "facet_tags"


def facets_beside(path: Path) -> Path:
    return path.with_name(f"{path.stem}_facets.xdmf")


def read_xdmf(path: Path, is_own: bool = False) -> Any:
    """The first grid of the highest dimension, with the tags of the others."""
    import meshio
    from meshio.xdmf.common import xdmf_to_meshio_type
    from meshio.xdmf.main import XdmfReader

    root = xml.parse(path).getroot()
    spelled = {name.lower(): name for name in ("Mixed", *xdmf_to_meshio_type)}

    class Reader(XdmfReader):
        def _read_data_item(self, item: xml.Element, _: Any = None) -> Any:
            if item.get("Format") != "HDF" or "Reference" in item.attrib:
                return super()._read_data_item(item, root)
            with _opened(path, item) as store:
                return store[(item.text or "").rpartition(":")[2].strip()][()]

    def read(grid: xml.Element) -> Any:
        alone = xml.Element("Xdmf")
        parts = xml.SubElement(xml.SubElement(alone, "Domain"), "Grid")
        parts.extend(
            part
            for part in grid
            if part.tag in ("Topology", "Attribute") or (part.tag == "Information" and part.text)
        )
        # A grid of tags refers to the vertices of the first one.
        shapes = [*grid.findall("Geometry[DataItem]"), *root.findall(".//Geometry[DataItem]")]
        parts.append(shapes[0])
        for topology in parts.findall("Topology[@TopologyType]"):
            kind = topology.attrib["TopologyType"]
            topology.set("TopologyType", spelled.get(kind.lower(), kind))
        reader = Reader(path)
        return (reader.read_xdmf2 if root.get("Version", "3")[0] == "2" else reader.read_xdmf3)(
            alone
        )

    grids = [read(grid) for grid in root.iter("Grid") if grid.findall("Topology/DataItem")]
    if not grids:
        raise ValueError("it has no unstructured grid")
    grids.sort(key=lambda grid: -max(block.dim for block in grid.cells))
    if is_own:
        with _opened(path, root.findall(".//DataItem")[0]) as store:
            if FACET_TAGS in store:
                cells = [
                    ("triangle" if store["facets"].shape[1] == 3 else "line", store["facets"][()])
                ]
                tags = {FACET_TAGS: [store[FACET_TAGS][()]]}
                grids.append(meshio.Mesh(grids[0].points, cells, cell_data=tags))
    return reduce(merged, grids)


def _opened(path: Path, item: xml.Element) -> Any:
    """The HDF5 file that an item refers to. Its name may have a colon, or begin with a space."""
    import h5py

    name, folder = (item.text or "").rpartition(":")[0], path.resolve().parent
    return h5py.File(folder / name if (folder / name).is_file() else folder / name.strip())


def write_xdmf(mesh: Any, path: Path, facets: tuple[Any, Any] | None = None) -> None:
    """FEniCS reads one kind of cell from a file, so `facets` and their tags get a second one.

    Their data lie with the cells', so that the first file is whole without the second.
    """
    import h5py

    heavy = heavy_data_of(path)
    mesh.write(written := heavy.with_suffix(".xdmf"), "xdmf", compression_opts=1)
    written.replace(path)
    if facets is None:
        return
    root = xml.Element("Xdmf", Version="3.0")
    grid = xml.SubElement(xml.SubElement(root, "Domain"), "Grid", Name="Grid")
    with h5py.File(heavy, "a") as store:
        cells = store.create_dataset("facets", data=facets[0], compression="gzip")
        tags = store.create_dataset(FACET_TAGS, data=np.asarray(facets[1]), compression="gzip")
        kind, corners = "Triangle" if cells.shape[1] == 3 else "Polyline", str(cells.shape[1])
        refer(grid, "Geometry", store["data0"], GeometryType="XYZ"[: mesh.points.shape[1]])
        refer(
            grid,
            "Topology",
            cells,
            TopologyType=kind,
            NodesPerElement=corners,
            NumberOfElements=str(len(cells)),
        )
        refer(grid, "Attribute", tags, Name=FACET_TAGS, AttributeType="Scalar", Center="Cell")
    xml.ElementTree(root).write(facets_beside(path))


def remove_stale_facets(path: Path) -> None:
    """The facets' file of an earlier mesh of this name, if its data are gone."""
    import h5py

    beside, heavy = facets_beside(path), heavy_data_of(path)
    with suppress(OSError, xml.ParseError):
        wanted = {item.text for item in xml.parse(beside).iter("DataItem")}
        with h5py.File(heavy) as store:
            if f"{heavy.name}:/{FACET_TAGS}" in wanted and FACET_TAGS not in store:
                beside.unlink()


def refer(frame: xml.Element, tag: str, data: Any, **attributes: str) -> None:
    xml.SubElement(
        xml.SubElement(frame, tag, attributes),
        "DataItem",
        DataType="Float" if data.dtype.kind == "f" else "Int",
        Dimensions=" ".join(map(str, data.shape)),
        Format="HDF",
        Precision=str(data.dtype.itemsize),
    ).text = f"{Path(data.file.filename).name}:{data.name}"
