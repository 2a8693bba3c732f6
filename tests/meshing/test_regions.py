"""Named regions and boundaries, and cells that follow the interfaces between them."""

import functools
import re

import firedrake as fd
import numpy as np
import pytest
from support import femopt, on_ranks, picture, rates, succeed

from femopt import InputError, MeshOptions, make_mesh, read_mesh, to_firedrake, write_image
from femopt.meshing.facets import cells_at
from femopt.meshing.overlaps import overlapping

RADII, CENTER = (5.0, 10.0, 15.0), np.array([0.3, -0.2, 0.1])
CONDUCTIVITIES = 5.0, 0.5
NAMES = {
    "regions": {"shell": [3, 42], "core": [2]},
    "boundaries": {"outer": [0], "cavity": [4]},
}


@functools.cache
def spheres(dim, spacing=0.5):
    """A cavity, a core and a shell, whose halves have different labels."""

    def labels(*x):
        radius = np.linalg.norm(np.array(x).T - CENTER[:dim], axis=-1).T
        return np.select([radius < r for r in RADII], [4, 2, np.where(x[0] < 0, 3, 42)])

    return picture(labels, (round(34 / spacing),) * dim, spacing)


def nested(dim=3, spacing=0.5, **options):
    return make_mesh(labels=spheres(dim, spacing), **NAMES, options=MeshOptions(**options))


def area(radius, dim):
    return 4 * np.pi * radius**2 if dim == 3 else 2 * np.pi * radius


def volumes(mesh):
    return np.bincount(mesh.tags, mesh.volumes())[1:]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("size", [3, 1.5])
def test_nested_spheres_have_their_areas_and_volumes(dim, size):
    mesh = nested(dim, size=size)
    assert mesh.regions == {"shell": 1, "core": 2}
    assert (mesh.boundaries, mesh.interfaces) == ({"outer": 1, "cavity": 2}, {"shell-core": 3})
    exact = [area(RADII[n], dim) for n in (2, 0, 1)]
    assert np.bincount(mesh.facet_tags, mesh.areas())[1:] == pytest.approx(exact, rel=0.03)
    assert volumes(mesh) == pytest.approx(
        np.diff([area(r, dim) * r / dim for r in RADII])[::-1], rel=0.02
    )
    assert np.array_equal(cells_at(mesh.facets, mesh.cells), 1 + (mesh.facet_tags == 3))


def diffusion(dim, size):
    """With u = 1 at the cavity, an outflow u at the outer surface, and a tenfold jump between."""
    domain = to_firedrake(nested(dim, 0.25 if dim == 3 else 0.02, size=size))
    space = fd.FunctionSpace(domain, "CG", 1)
    u, v, found = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    (inner, outer), regions = CONDUCTIVITIES, domain.regions
    form = fd.dot(fd.grad(u), fd.grad(v))
    form = inner * form * fd.dx(regions["core"]) + outer * form * fd.dx(regions["shell"])
    form += u * v * fd.ds(domain.boundaries["outer"])
    condition = fd.DirichletBC(space, 1, domain.boundaries["cavity"])
    solver = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-11}
    fd.solve(form == fd.Constant(0) * v * fd.dx, found, condition, solver_parameters=solver)

    return found


def diffusion_error(dim, size):
    found, (inner, outer) = diffusion(dim, size), CONDUCTIVITIES
    domain = found.function_space().mesh()

    def potential(r):
        return -1 / r if dim == 3 else fd.ln(r)

    def resistance(r):
        within = potential(fd.min_value(r, RADII[1])) - potential(RADII[0])
        return within / inner + (potential(fd.max_value(r, RADII[1])) - potential(RADII[1])) / outer

    offset = fd.SpatialCoordinate(domain) - fd.as_vector(CENTER[:dim])
    total = resistance(RADII[2]) + RADII[2] ** (1 - dim)
    error = found - (1 - resistance(fd.sqrt(fd.dot(offset, offset))) / total)
    return np.sqrt(fd.assemble(error**2 * fd.dx(degree=4)) / fd.assemble(1 * fd.dx(domain)))


@pytest.mark.parametrize("dim", [2, 3])
def test_diffusion_across_a_jump_converges_at_second_order(dim):
    errors = [diffusion_error(dim, size) for size in (4, 2, 1)]
    print(errors, rates(errors))
    assert rates(errors).min() > 1.7
    assert rates(errors).mean() > 1.85
    assert errors[-1] < 2e-3


def measures(dim):
    domain = to_firedrake(nested(dim, size=3))
    space = fd.FunctionSpace(domain, "CG", 2)
    found = [fd.assemble(1 * fd.dx(tag, domain=domain)) for tag in domain.regions.values()]
    found += [fd.assemble(1 * fd.ds(tag, domain=domain)) for tag in domain.boundaries.values()]
    found.append(fd.assemble(1 * fd.dS(domain.interfaces["shell-core"], domain=domain)))
    for tag in (2, 3):
        marked = fd.Function(space)
        fd.DirichletBC(space, 1, tag).apply(marked)
        found.append(domain.comm.allreduce(marked.dat.data_ro.sum()))
    return [*found, fd.norm(diffusion(dim, 4))]


@pytest.mark.parametrize("dim", [2, 3])
def test_one_and_two_ranks_see_the_same_tags(dim):
    mesh, alone = nested(dim, size=3), measures(dim)
    areas = np.bincount(mesh.facet_tags, mesh.areas())[1:]
    assert alone[:5] == pytest.approx([*volumes(mesh), *areas], rel=1e-10)
    assert on_ranks(2, measures, dim) == pytest.approx(alone, rel=1e-7)


@pytest.mark.slow
def test_five_ranks_see_the_same_tags():
    assert on_ranks(5, measures, 3) == pytest.approx(measures(3), rel=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_follow_three_regions_that_meet(dim):
    def sectors(x, y, z=0.0):
        third = np.floor((np.arctan2(y - 0.4, x - 0.9) + 0.3) / (2 * np.pi / 3)) % 3
        return (1 + third) * (np.sqrt((x - 0.9) ** 2 + (y - 0.4) ** 2 + z**2) < 15)

    labels = picture(sectors, (68,) * dim, 0.5)
    mesh = make_mesh(labels=labels, regions={"c": 3, "a": 1, "b": 2})
    assert mesh.interfaces == {"c-a": 1, "c-b": 2, "a-b": 3}
    exact = np.pi * 15**2 / 2 if dim == 3 else 15
    assert np.bincount(mesh.facet_tags, mesh.areas())[1:] == pytest.approx([exact] * 3, rel=0.04)
    junction = functools.reduce(np.intersect1d, (mesh.cells[mesh.tags == n] for n in (1, 2, 3)))
    assert np.linalg.norm(mesh.points[junction, :2] - (0.9, 0.4), axis=1).mean() < 0.55
    assert mesh.statistics()["smallest_angle"] >= 10


def test_a_folded_sheet_that_is_thinner_than_the_cells_keeps_its_volume_and_no_cells_overlap():
    def cortex(x, y, z):
        depth = 19 + 4 * np.sin(x / 2.2) * np.sin(y / 2.5) * np.cos(z / 2.8)
        depth -= np.sqrt(x**2 + y**2 + z**2)
        return np.select([depth > 2.5, depth > 0], [2, 3])

    labels = picture(cortex, (50, 50, 50))
    for regions in ({"gray": [3], "white": [2]}, {"gray": [3]}):
        mesh = make_mesh(labels=labels, regions=regions, options=MeshOptions(size=6))
        exact = [np.isin(labels.array, group).sum() for group in regions.values()]
        assert volumes(mesh) == pytest.approx(exact, rel=0.02)
        assert len(mesh.cells) < 8000
        assert mesh.statistics()["smallest_angle"] >= 10
        assert len(overlapping(mesh, np.arange(len(mesh.cells)))) == 0


def test_a_coarse_mesh_of_the_atlas_keeps_its_gray_matter(atlas, caplog):
    mesh = make_mesh(options=MeshOptions(size=10))
    is_white = atlas.white.array > atlas.gray.array
    exact = [(atlas.brain & ~is_white).sum(), (atlas.brain & is_white).sum()]
    assert volumes(mesh) == pytest.approx(exact, rel=0.02)
    assert mesh.regions == {"gray": 1, "white": 2}
    assert not caplog.text


@pytest.mark.parametrize(("shell", "core"), [(4, 1), (1, 4)])
def test_each_region_has_its_size(shell, core):
    labels = picture(lambda x, y: (np.hypot(x, y) < 60) * (1 + (np.hypot(x, y) < 30)), (130, 130))
    regions, sizes = {"shell": [1], "core": [2]}, {"shell": shell, "core": core}
    mesh = make_mesh(labels=labels, regions=regions, region_sizes=sizes)
    radii = np.linalg.norm(mesh.centroids(), axis=1)
    for size, where in ((shell, abs(radii - 48) < 5), (core, radii < 18)):
        assert np.median(mesh.volumes()[where]) == pytest.approx(size**2 / 4)


@pytest.mark.parametrize(("dim", "most"), [(2, 150), (3, 1500), (3, 6000)])
def test_the_cells_never_exceed_their_limit(dim, most):
    mesh = nested(dim, size=0.01, max_cells=most)
    assert 0.6 * most < len(mesh.cells) <= most
    assert volumes(mesh) == pytest.approx(volumes(nested(dim, size=3)), rel=0.03)


def test_the_limit_stops_the_refinement_and_the_loss_is_named(caplog):
    def dot_in_a_disk(x, y):
        return (np.hypot(x, y) < 50) * (1 + (np.hypot(x - 1.5, y - 4.5) < 1.2))

    given = {"labels": picture(dot_in_a_disk, (110, 110)), "regions": {"disk": 1, "dot": 2}}
    assert 2 in make_mesh(**given, options=MeshOptions(size=12)).tags
    caplog.clear()
    assert len(make_mesh(**given, options=MeshOptions(size=12, max_cells=300)).cells) <= 300
    assert "the region dot" in caplog.text


def test_the_preset_takes_further_regions_and_names_what_it_leaves_out(caplog):
    labels = spheres(2)
    array = labels.array.copy()
    array[:3, :3], array[(array == 42) & (np.arange(68) > 40)] = 999, 17
    mesh = make_mesh(labels=labels.with_array(array), preset="freesurfer", regions={"hip": [17]})
    assert mesh.regions == {"gray": 1, "white": 2, "hip": 3}
    assert mesh.boundaries == {"pial": 1, "ventricles": 2}
    exact = [np.isin(array, group).sum() / 4 for group in ([3, 42], [2], [17])]
    assert volumes(mesh) == pytest.approx(exact, rel=0.02)
    assert "leaves out the labels [999]" in caplog.text


def test_boundaries_without_regions_keep_the_labels_as_tags():
    mesh = make_mesh(labels=spheres(2), boundaries={"cavity": 4})
    assert set(mesh.tags) == {2, 3, 42}
    assert mesh.interfaces == {"2-3": 2, "2-42": 3, "3-42": 4}


def test_the_edge_of_the_image_lies_before_the_label_0():
    labels = picture(lambda x, y: np.where(x < 5, 1, 7), (20, 20))
    mesh = make_mesh(labels=labels, boundaries={"edge": 0, "side": 7}, options=MeshOptions(size=1))
    assert np.bincount(mesh.facet_tags, mesh.areas())[1:] == pytest.approx([50, 20], rel=0.06)


@pytest.fixture
def labels_file(tmp_path):
    array = spheres(3, 1.0).array.copy()
    array[0, 0, 0] = 9
    write_image(spheres(3, 1.0).with_array(array), tmp_path / "labels.nii.gz")
    return tmp_path / "labels.nii.gz"


def test_the_command_writes_names_tables_and_a_report(labels_file, tmp_path):
    words = ["--region", "<b>$x^$=3,40-42", "--region", "core=2", "--region-size", "core=1.5"]
    words += ["--boundary", "outer=0", "cavity=4", "--report", "-o", tmp_path / "a.xdmf"]
    printed = succeed("mesh", "--labels", labels_file, *words).stdout
    mesh, page = read_mesh(tmp_path / "a.xdmf"), (tmp_path / "a.html").read_text()
    assert mesh.regions == {"<b>$x^$": 1, "core": 2}
    assert mesh.boundaries == {"outer": 1, "cavity": 2}
    assert re.search(rf"cavity +2 +{(mesh.facet_tags == 2).sum()} ", printed)
    assert page.count("<img") == 4
    assert "&lt;b&gt;$x^$" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--region a=2,3 --region b=3", "label 3 is in the region a and in the region b"),
        ("--region a=2 --boundary b=2", "label 2 is in the region a and in the boundary b"),
        ("--region a=2 --region a=3", "--region names a twice"),
        ("--region a=77", "the region a is empty"),
        ("--region 2,3", "needs a name"),
        ("--region a=2.5", "needs whole numbers"),
        ("--region a=2 --boundary b=77", "the boundary b has no facet"),
        ("--region a=2 --boundary b=9", "the boundary b has no facet"),
        ("--region a=2 --keep 2", "leave out --keep"),
        ("--region a=2 --region-size b=2", "the regions are a"),
        ("--region a=2 --region-size a=fine", "must be above 0"),
        ("--region a=2 --max-cells 1", "too few"),
        ("--report a.png", "must end in .html"),
    ],
)
def test_bad_input_gets_one_line(labels_file, tmp_path, words, message):
    run = femopt(
        "mesh", "--labels", labels_file, *words.split(), "--quiet", "-o", tmp_path / "a.vtu"
    )
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1), run.stderr
    assert message in run.stderr
    assert not (tmp_path / "a.vtu").exists()


def test_regions_need_labels():
    with pytest.raises(InputError, match="need labels or surfaces"):
        make_mesh(mask=spheres(2), regions={"a": [1]})


def test_extreme_sizes_give_a_mesh():
    assert len(make_mesh(labels=spheres(3), **NAMES, region_sizes={"shell": 2000}).cells) < 20_000
    options = MeshOptions(size=2, max_cells=60, refine_at=(0, 0, 0), refine_radius=0.1)
    assert len(make_mesh(mask=spheres(3), options=options).cells) <= 60
