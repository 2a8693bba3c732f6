"""The directions in which packages may import each other."""

import ast
import inspect
import re
import sys
from collections import Counter

from support import ROOT, python

import femopt

LAYERS = [
    {"__main__"},
    {"cli"},
    {"studies", "cohort"},
    {"report"},
    {"population"},
    {"api"},
    {"migration"},
    {"tumor", "cardiac"},
    {"registration"},
    {"core"},
    {"results"},
    {"fem", "spectral"},
    {"forms", "misfits", "meshing"},
    {"optimize"},
    {"imaging"},
    {"stack"},
    {"__init__"},
    {"runtime"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def part_of(module):
    """Images and their files need each other. A problem's entry point lies above all problems."""
    return "api" if module[1:2] == ("api",) else {"io": "imaging"}.get(module[0], module[0])


def module_imports():
    """Each import in the package, also inside functions, with the module that makes it."""
    for path in (ROOT / "femopt").rglob("*.py"):
        module = path.relative_to(ROOT / "femopt").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                yield from ((module, start + alias.name.split(".")) for alias in node.names)


def imports():
    return ((part_of(module), name) for module, name in module_imports())


def users_of(*wanted):
    return {
        ".".join(module) for module, name in module_imports() if name[: len(wanted)] == [*wanted]
    }


def test_a_part_imports_only_from_below():
    used = {
        (part, part_of(tuple(name[1:2])))
        for part, name in imports()
        if name[0] == "femopt" and len(name) > 1
    }
    assert {
        (part, other) for part, other in used if part != other and DEPTH[other] <= DEPTH[part]
    } == set()


def test_images_misfits_and_the_optimizer_do_without_firedrake():
    users = {part for part, name in imports() if name[0] in ("firedrake", "pyadjoint")}
    assert users == {"results", "fem", "core", "registration", "tumor", "cardiac"}


def test_the_spectral_backend_does_without_firedrake():
    modules = "femopt.tumor.api, femopt.tumor.model.spectral, femopt.registration.model.spectral"
    code = f"import sys, {modules}; print('firedrake' in sys.modules)"
    assert python("-c", code).stdout == "False\n"


def test_only_the_inverse_problem_reaches_tao():
    assert users_of("femopt", "optimize", "tao") == {"core.problem"}


def test_only_the_entry_points_know_of_the_first_checkpoint_format():
    assert users_of("femopt", "migration") == {"registration.api", "tumor.api", "cardiac.api"}


def test_no_folder_has_more_than_15_modules():
    counts = Counter(path.parent for path in (ROOT / "femopt").rglob("*.py"))
    assert max(counts.values()) <= 15


def test_public_docstrings_have_parameters_and_an_example():
    for name in set(femopt.__all__) - {"forms", "FemoptError", "InputError"}:
        thing = getattr(femopt, name)
        text = inspect.getdoc(thing)
        assert "Examples\n--------\n>>> " in text, name
        if inspect.isfunction(thing):
            listed = re.findall(r"^(\w[\w, ]*?)(?: :|$)", text.split("Parameters\n---")[1], re.M)
            assert set(inspect.signature(thing).parameters) <= {*", ".join(listed).split(", ")}, (
                name
            )


def test_the_forms_are_pure_ufl():
    used = {name[0] for part, name in imports() if part == "forms"}
    assert used - sys.stdlib_module_names == {"ufl", "femopt"}


def test_no_module_lies_loose():
    assert {path.name for path in (ROOT / "femopt").glob("*.py")} == {"__init__.py", "__main__.py"}


def test_the_installer_imports_only_the_standard_library():
    assert {name[0] for part, name in imports() if part == "stack"} - sys.stdlib_module_names == {
        "femopt"
    }


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from femopt.cli.parser import build_parser; build_parser(); "
        "print('numpy' in sys.modules)"
    )
    assert python("-c", code).stdout == "False\n"


def test_the_public_names_are_those_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text()
    listed = {
        name
        for line in manual.splitlines()
        if line.startswith("| `")
        for name in line.split("|")[1].split("`")[1::2]
    }
    assert {name.split("(")[0] for name in listed} == set(femopt.__all__)
    listed.remove("forms")
    for call in filter(re.compile(r"\w+\(.*\)").fullmatch, listed):
        name, *arguments = re.findall(r"\w+", call)
        assert arguments == list(inspect.signature(getattr(femopt, name)).parameters), name
    plain = {name for name in listed if "(" not in name}
    assert all(inspect.isclass(getattr(femopt, name)) for name in plain)


def test_the_public_forms_are_those_in_the_manual():
    table = (ROOT / "docs" / "building.md").read_text().split("## Forms")[1].split("\n## ")[0]
    calls = (re.findall(r"\w+", call) for call in re.findall(r"`(\w+\(.*?\))`", table))
    assert {name: arguments for name, *arguments in calls} == {
        name: list(inspect.signature(getattr(femopt.forms, name)).parameters)
        for name in femopt.forms.__all__
    }
