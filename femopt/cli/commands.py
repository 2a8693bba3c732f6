"""What the commands do. Each imports what it needs when it runs, to keep `--help` quick."""

from __future__ import annotations

import itertools
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import femopt
from femopt.cardiac.options import CardiacOptions
from femopt.cli.flags import by_name, number_or_word, read_options
from femopt.cli.terminal import say
from femopt.meshing.options import MeshOptions
from femopt.optimize.options import SolverOptions
from femopt.registration.options import RegistrationOptions
from femopt.runtime import parallel
from femopt.runtime.errors import InputError
from femopt.runtime.files import REPORT, SUMMARY, check_output, locked, write_whole
from femopt.runtime.progress import show, warnings_from_now
from femopt.studies.options import StudyOptions
from femopt.tumor.options import Forecasting, Inversion, Scoring, Simulation, TumorModel


def setup(_: Namespace) -> None:
    """Build Firedrake and PETSc into this environment."""
    from femopt.stack.install import setup

    setup()


def doctor(_: Namespace) -> int:
    """Say what is installed and what to do."""
    from femopt.stack.doctor import doctor

    return 0 if doctor() else 1


def demo(arguments: Namespace) -> None:
    """Run the demos on the atlas that installs with femopt."""
    from femopt.studies.demo_register import register_demo
    from femopt.studies.demo_tumor import tumor_demo

    def unused_folder() -> str:
        names = itertools.chain(["femopt-demo"], (f"femopt-demo-{n}" for n in itertools.count(2)))
        return next(name for name in names if not Path(name).exists())

    output = Path(arguments.output or parallel.on_root(unused_folder))
    demos = {"tumor": tumor_demo, "register": register_demo}
    folders = (
        {arguments.which: output} if arguments.which else {name: output / name for name in demos}
    )
    for folder in folders.values():
        check_output(folder, arguments.force)
    for name, arguments.output in folders.items():
        solve_and_save(arguments, partial(demos[name], arguments.quick))


def mesh(arguments: Namespace) -> None:
    """Mesh probability maps, a mask, labels or surfaces."""
    from femopt.meshing.files import mesh_format, publish_mesh, store_mesh
    from femopt.meshing.mesh import describe
    from femopt.meshing.mesher import meshed_anatomy

    output, report = Path(arguments.output), arguments.report
    mesh_format(output)
    check_output(output, arguments.force, folder=False)
    if report is not None:
        report = Path(report or output.with_suffix(".html"))
        if report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{report}: the report's name must end in .html")
        check_output(report, arguments.force, folder=False)
    inputs = _pick(arguments, "wm", "gm", "mask", "labels", "surfaces", "preset", "refine_mask")
    inputs |= {"regions": by_name(arguments.regions, "--region")}
    inputs |= {"boundaries": by_name(arguments.boundaries, "--boundary")}
    sizes = by_name(arguments.region_sizes, "--region-size", number_or_word)
    options, warnings = read_options(arguments, MeshOptions), warnings_from_now()
    made, anatomy = meshed_anatomy(**inputs, region_sizes=sizes, options=options)
    publish_mesh(output, partial(store_mesh, made), arguments.force)
    lines = [f"{output}: {describe(made.statistics())}"]
    if made.regions or len(made.facets):
        from femopt.report.mesh.tables import in_columns

        lines.append(in_columns(made, anatomy))
    if report:
        from femopt.report.mesh.page import mesh_page

        settings = inputs | {"region_sizes": sizes} | asdict(options)
        page = mesh_page(made, anatomy, output.name, settings, warnings())
        write_whole(report, lambda path: path.write_text(page, "utf-8", "replace"), arguments.force)
        lines.append(f"Report: {report}")
    say("\n".join(lines))


def simulate(arguments: Namespace) -> None:
    """Grow a tumor from a seed."""
    options = [read_options(arguments, kind) for kind in (Simulation, TumorModel)]
    solve_and_save(
        arguments,
        lambda: femopt.simulate_tumor(
            *options, **_pick(arguments, "wm", "gm", "mesh", "dti", "atlas_t1", "treatment")
        ),
    )


def invert(arguments: Namespace) -> None:
    """Recover a tumor's initial density and rates from scans."""
    options = [read_options(arguments, kind) for kind in (Inversion, TumorModel, SolverOptions)]
    inputs = _pick(arguments, "density", "segmentation", "adc", "treatment", "t1")
    inputs |= _pick(arguments, "wm", "gm", "mesh", "dti", "atlas_t1")
    solve_and_save(arguments, lambda: femopt.invert_tumor(*options, **inputs))


def forecast(arguments: Namespace) -> None:
    """Forecast a fitted tumor under each of several treatment plans."""
    options, given = read_options(arguments, Forecasting), _pick(arguments, "fit", "treatment")

    def solve() -> Any:
        from femopt.report.text import as_columns, plans_in_words

        result = femopt.forecast_tumor(options=options, **given)
        say(as_columns(plans_in_words(result)))
        return result

    solve_and_save(arguments, solve)


def score(arguments: Namespace) -> None:
    """Score a fit's forecast against a later scan, beside what margins achieve."""
    from femopt.report.text import as_columns, scores_in_words

    def solve() -> Any:
        given = _pick(arguments, "fit", "later")
        result = femopt.score_forecast(**given, options=read_options(arguments, Scoring))
        say(as_columns(scores_in_words(result)))
        return result

    if arguments.output and Path(arguments.output).resolve() == Path(arguments.fit).resolve():
        raise InputError(f"{arguments.output}: holds the fit; give the scores another folder")
    if arguments.output:
        solve_and_save(arguments, solve)
    else:
        solve()


def register(arguments: Namespace) -> None:
    """Deform MOVING to match FIXED by a smooth, invertible map."""
    from femopt.registration.api import register_in_slabs

    options = read_options(arguments, RegistrationOptions), read_options(arguments, SolverOptions)
    masks = _pick(arguments, "exclude", "fixed_mask", "moving_mask")
    further = masks | _pick(arguments, "initial", "channels", "labels", "landmarks")
    solve_and_save(
        arguments, lambda: register_in_slabs(arguments.fixed, arguments.moving, *options, **further)
    )


def apply(arguments: Namespace) -> None:
    """Move an image, labels, points or a mesh with one or more registrations.

    Everything goes from MOVING's space to FIXED's, and with --inverse from FIXED's to MOVING's.
    An image lands on the grid of the space it goes to. Coordinates are world millimeters.
    With a tracked heart, things go from the segmented frame to --frame.
    """
    from femopt.registration.applying import warp_file

    check_output(arguments.output, arguments.force, folder=False)
    source, target = arguments.source, Path(arguments.output)
    flags = _pick(arguments, "inverse", "frame", "force", "space", "labels", "reference")
    flags |= _pick(arguments, "reorient", "dti_order", "dti_frame", "repair")
    show("Applying the map")
    warp_file(arguments.registration, source, target, **flags)


def convert(arguments: Namespace) -> None:
    """Write a registration as one file for FSL, FreeSurfer or ITK."""
    check_output(arguments.output, arguments.force, folder=False)
    given = _pick(arguments, "to", "fixed", "moving")
    femopt.convert_transform(arguments.registration, arguments.output, **given)


def cardiac(arguments: Namespace) -> None:
    """Track a ventricle through a cine series with an elastic model."""
    options = [read_options(arguments, kind) for kind in (CardiacOptions, SolverOptions)]
    labels = arguments.segmentation
    inputs = arguments.cine, labels[0] if len(labels) == 1 else labels
    solve_and_save(
        arguments,
        lambda: femopt.track_heart(*inputs, *options, **_pick(arguments, "fibers", "long_axis")),
    )


def batch(arguments: Namespace) -> int:
    """Run a command for each row of a table, on all cores or on a cluster.

    A case that fails does not stop the others, and a second call skips those that are done.
    """
    from femopt.cli.batch import plan
    from femopt.cli.main import main
    from femopt.cli.parser import build_parser
    from femopt.cohort.running import run_cases
    from femopt.results.storage import read_summary

    folder = Path(arguments.output or f"{Path(arguments.cases).stem}-results")
    cases = parallel.on_root(
        lambda: plan(build_parser(), arguments.cases, arguments.command, folder)
    )
    is_cohort = (folder / SUMMARY).exists() and read_summary(folder)["command"] == "batch"
    check_output(folder, arguments.force or is_cohort)
    result = run_cases(cases, main, arguments.cases, folder, arguments.force)
    femopt.save(result, folder, force=True)
    _print_result(result.summary, folder)
    return 1 if result.summary["quality"]["failed"] else 0


def compare(arguments: Namespace) -> None:
    """Compare finite elements with the spectral method and with the paper."""
    from femopt.studies.comparing import compare

    solve_and_save(
        arguments, lambda: compare(arguments.study, read_options(arguments, StudyOptions))
    )


def _pick(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def solve_and_save(arguments: Namespace, solve: Callable[[], Any]) -> None:
    with locked(Path(arguments.output)), ExitStack() as context:
        if "resume" in arguments:
            context.enter_context(
                femopt.checkpointing(
                    arguments.output, resume=arguments.resume, force=arguments.force
                )
            )
        check_output(arguments.output, arguments.force)
        result = solve()
        femopt.save(result, arguments.output, force=arguments.force)
    _print_result(result.summary, Path(arguments.output))


def _print_result(summary: dict[str, Any], folder: Path) -> None:
    from femopt.report.text import summarized

    say(f"{summarized(summary)}\nReport: {folder / REPORT}".lstrip())
