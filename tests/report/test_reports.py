"""Reports speak plainly, and their slices face the way that they are marked."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from registration_cases import images
from support import picture, restored

from femopt import Image, MeshOptions, RegistrationOptions, make_mesh, register
from femopt.cardiac import quality as cardiac
from femopt.imaging.image import Grid
from femopt.registration.quality import verdict as registration
from femopt.report.glossary import further_facts, main_facts, terms, terms_for
from femopt.report.mesh.cuts import cut
from femopt.report.page import render
from femopt.report.planes import planes_through, side_marks
from femopt.tumor import quality as tumor


def summary_of(command, **sections):
    return {"command": command, "quality": {}} | sections


def told(facts):
    return {fact.name: fact.value for fact in facts}


def test_a_report_leads_with_the_verdict_and_a_picture():
    page = render(register(*images(2, 32)))
    assert page.index("Verdict: good") < page.index("<img") < page.index("<table")
    assert re.findall("<h2>(.*?)</h2>", page)[:2] == ["Before and after", "Result"]
    assert "<h2>Mesh</h2>" in page
    assert page.count('type="range"') == 1
    assert "Relative residual" not in page and "jacobian_range" not in page


def test_a_strip_of_a_few_voxels_has_a_report():
    fixed, moving = (picture(lambda x, y, s=s: 2 + np.sin(x / 20 + s), (1500, 4)) for s in (0, 0.1))
    assert "<img" in render(register(fixed, moving, RegistrationOptions(affine_only=True)))


def test_a_cohorts_column_has_the_meaning_of_its_own_problem():
    assert terms_for({"beta", "white"})["beta"] == terms("tumor-more")["beta"]
    assert terms_for({"beta", "folded_voxels"})["beta"] == terms("register")["beta"]


def test_figures_have_names_and_units():
    quality = {"unit": "cm2", "total": 12.345, "tumor_residual": 0.0762, "dose_range": 3}
    summary = summary_of("tumor invert", quality=quality, parameters={"white": 0.2513})
    assert told(main_facts(summary)) == {
        "Density missed in the tumor": "7.62%",
        "Tumor burden": "12.3 cm²",
        "Spread in white matter": "0.251 mm²/day",
    }
    assert told(further_facts(summary)) == {"Dose range": "3"}


@pytest.mark.parametrize("dim", [2, 3])
def test_an_affine_is_told_as_turn_scale_and_shift(dim):
    affine, angle = np.eye(dim + 1), np.radians(30)
    affine[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    affine[:, 0] *= 1.2
    affine[:2, -1] = 3, 4
    facts = main_facts(summary_of("register", parameters={"affine": affine.tolist()}))
    assert [fact.value for fact in facts] == ["30 degrees", "1 to 1.2 times", "5 mm"]


@pytest.mark.parametrize(
    ("scope", "key", "limit"),
    [
        ("register-more", "agreement", registration._CHANCE),
        ("register-more", "overlap", registration._LEAST_OVERLAP),
        ("register-more", "refuted", registration._MOST_REFUTED),
        ("register-more", "disputed", registration._MOST_DISPUTED),
        ("register-more", "search_confidence", registration._LEAST_CONFIDENCE),
        ("register-more", "volume_change", registration._MOST_VOLUME_CHANGE),
        *(("tumor", f"dice_{name}", least) for name, least in tumor.LEAST_DICE.items()),
        ("tumor", "tumor_residual", tumor._MOST_RESIDUAL),
        ("tumor-more", "t1_correlation", tumor._LEAST_CORRELATION),
        ("cardiac", "myocardial_volume_change", cardiac._MOST_SWELLING),
        ("cardiac-more", "label_fit", cardiac._LEAST_FIT),
        ("cardiac-more", "contrast_kept", cardiac._LEAST_KEPT),
        ("cardiac-more", "blood_miss", cardiac._MOST_BLOOD_MISS),
    ],
)
def test_what_is_called_good_is_what_the_verdict_takes(scope, key, limit):
    term = terms(scope)[key]
    assert term.told(limit).split()[0] in re.findall(r"\d[\d.]*%?", term.guide)


def sides_of_the_blob(image):
    """In each plane, the letter that is nearest to the brightest spot."""
    letters = []
    for plane in planes_through(image.grid, [slice(None)] * image.grid.dim):
        panel, values = Figure().subplots(), plane.values(image)
        plane.show(panel, values)
        spot = (np.unravel_index(values.argmax(), values.shape) / np.array(values.shape))[::-1]
        nearest = min(panel.texts, key=lambda text: np.linalg.norm(text.get_position() - spot))
        letters.append(nearest.get_text())
    return letters


def left_front(x, y, z):
    return np.exp(-((x + 8) ** 2 + (y - 8) ** 2 + z**2) / 60)


@pytest.mark.parametrize(("order", "flips"), [((0, 1, 2), (0, 0, 0)), ((2, 0, 1), (1, 1, 0))])
def test_left_is_marked_left_however_a_volume_is_stored(order, flips):
    image = restored(picture(left_front, (30, 30, 30)), order, flips)
    assert sides_of_the_blob(image) == ["L", "L", "A"]


@pytest.mark.parametrize(("across", "letter"), [(0, "A"), (1, "L"), (2, "L")])
def test_a_single_slice_is_marked_as_it_lies_in_space(across, letter):
    shape = tuple(1 if axis == across else 30 for axis in range(3))
    affine = np.diag([-1.0, -1, 1, 1])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    values = left_front(*np.moveaxis(Grid(shape, affine).points(), -1, 0))
    assert sides_of_the_blob(Image(values.squeeze(), Grid.in_space(shape, affine))) == [letter]


def test_an_oblique_slice_has_left_and_right_on_the_edges_that_face_them():
    assert side_marks(np.array([[0, 0.6, 0.8], [-0.8, 0.48, -0.36]])) == [
        ("R", 0.5, 0.05),
        ("L", 0.5, 0.95),
    ]


def test_the_cut_through_a_mesh_has_the_area_of_its_section():
    ball = picture(lambda x, y, z: x**2 + y**2 + z**2 < 100, (24, 24, 24))
    mesh = make_mesh(mask=ball, options=MeshOptions(size=3))
    for plane in planes_through(ball.grid, [slice(None)] * 3, np.array([0.0, 3.0, 4.3])):
        x, y = np.moveaxis(cut(mesh, plane)[0], -1, 0)
        areas = (x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)).sum(axis=1) / 2
        height = plane.points[0, 0, 3 - sum(plane.axes)]
        assert np.abs(areas).sum() == pytest.approx(np.pi * (100 - height**2), rel=0.04)
