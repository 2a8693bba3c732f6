"""The controls of a user's problem as files: Firedrake's checkpoints, one for each mesh."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from femopt.runtime import parallel
from femopt.stack.probe import require_backend


def describe_controls(controls: Sequence[Any], names: Sequence[str] = ()) -> list[dict[str, Any]]:
    """For a summary: each number's value, and each function's file and name."""
    entries, meshes = list[dict[str, Any]](), dict[Any, int]()
    for index, control in enumerate(controls):
        if isinstance(control, float) or control.ufl_element().family() == "Real":
            entries.append({"value": float(control)})
        else:
            number = meshes.setdefault(control.function_space().mesh().unique(), len(meshes))
            entries.append({"file": f"controls{number or ''}.h5", "name": f"control_{index}"})
    for entry, name in zip(entries, names, strict=False):
        entry["control"] = name
    return entries


def write_controls(controls: Sequence[Any], folder: Path) -> None:
    begun: set[str] = set()
    for control, entry in zip(controls, describe_controls(controls), strict=True):
        if "file" in entry:
            with _opened(folder / entry["file"], "a" if entry["file"] in begun else "w") as file:
                begun.add(entry["file"])
                file.save_function(control, name=entry["name"])
                file.set_attr("/", "mesh", control.function_space().mesh().unique().name)


def read_controls(entries: Sequence[dict[str, Any]], folder: Path) -> list[Any]:
    controls, meshes = [], dict[str, Any]()
    for entry in entries:
        if "value" in entry:
            controls.append(entry["value"])
            continue
        with _opened(folder / Path(entry["file"]).name, "r") as file:
            if entry["file"] not in meshes:
                meshes[entry["file"]] = file.load_mesh(file.get_attr("/", "mesh"))
            controls.append(file.load_function(meshes[entry["file"]], entry["name"]))
    return controls


def _opened(path: Path, mode: str) -> Any:
    require_backend("fem")
    import firedrake

    return firedrake.CheckpointFile(str(path), mode, comm=parallel.world())
