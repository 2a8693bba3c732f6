"""Fields on a mesh over time, as XDMF and HDF5 for ParaView.

meshio's own series writer puts the data in the working folder and cannot move the mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from femopt.meshing.formats.xdmf import refer
from femopt.meshing.mesh import Mesh
from femopt.runtime.arrays import Array
from femopt.runtime.files import heavy_data_of


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Each field has one row of vertex values for each time. A `displacement` moves the mesh."""

    mesh: Mesh
    times: Array
    fields: dict[str, Array]

    def __repr__(self) -> str:
        return f"<Series of {', '.join(self.fields)} at {len(self.times)} times on {self.mesh}>"

    def write(self, path: Path) -> None:
        import h5py

        mesh, root = self.mesh, Element("Xdmf", Version="3.0")
        frames = SubElement(
            SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
        )
        with h5py.File(heavy_data_of(path), "w") as store:
            store["times"], store["points"], store["cells"], store["tags"] = (
                self.times,
                mesh.points,
                mesh.cells,
                mesh.tags,
            )
            for n, time in enumerate(self.times):
                frame, points = SubElement(frames, "Grid", GridType="Uniform"), store["points"]
                if "displacement" in self.fields:
                    points = store.create_dataset(
                        f"moved/{n}", data=mesh.points + self.fields["displacement"][n]
                    )
                refer(frame, "Geometry", points, GeometryType="XYZ"[: mesh.dim])
                refer(
                    frame,
                    "Topology",
                    store["cells"],
                    TopologyType="Tetrahedron" if mesh.dim == 3 else "Triangle",
                )
                SubElement(frame, "Time", Value=f"{time:g}")
                if np.ptp(mesh.tags):
                    refer(frame, "Attribute", store["tags"], Name="tissue", Center="Cell")
                for name, values in self.fields.items():
                    data = store.create_dataset(
                        f"fields/{name}/{n}", data=values[n].astype(np.float32)
                    )
                    kind = "Scalar" if data.ndim == 1 else "Vector"
                    refer(frame, "Attribute", data, Name=name, Center="Node", AttributeType=kind)
        ElementTree(root).write(path)

    def moved(self, move: Callable[[Array], Array], points: Array) -> Series:
        """With these vertices. A displacement leads to where `move` takes its former ends."""
        fields = dict(self.fields)
        if "displacement" in fields:
            places = self.mesh.points + fields["displacement"]
            fields["displacement"] = np.stack([move(then) - points for then in places])
        return Series(replace(self.mesh, points=points), self.times, fields)

    @staticmethod
    def is_in(path: Path) -> bool:
        import h5py

        if path.suffix.lower() != ".xdmf" or not h5py.is_hdf5(heavy_data_of(path)):
            return False
        with h5py.File(heavy_data_of(path), "r") as store:
            return {"times", "points", "cells", "tags"} <= set(store)

    @staticmethod
    def read(path: Path) -> Series:
        import h5py

        with h5py.File(heavy_data_of(path), "r") as store:
            times = store["times"][()]
            fields = {
                name: np.stack([group[str(n)] for n in range(len(times))])
                for name, group in store["fields"].items()
            }
            return Series(
                Mesh(store["points"][()], store["cells"][()], store["tags"][()]), times, fields
            )
