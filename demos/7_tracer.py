"""How fast does a tracer spread in gray and in white matter, and how fast is it cleared?

The tracer enters from the fluid around the brain and in its ventricles, and then obeys

    ∂c/∂t = ∇·(D ∇c) - r c.

Four noisy scans at uneven times show c. They give D in each tissue, and r, with their intervals.
"""

import numpy as np
from firedrake import DirichletBC, Function, FunctionSpace, TestFunction, dx, exp
from helpers.common import draw, parser, say, tissue_labels

import femopt
from femopt import forms

TRUTH = {"gray": 12.0, "white": 8.0, "clearance": 0.4}  # mm²/day, mm²/day and 1/day
DAYS, NOISE = [0.25, 1.0, 2.0, 3.5], 0.02


def brain_mesh(labels, size):
    mesh = femopt.make_mesh(
        labels=labels,
        regions={"gray": [1], "white": [2]},
        boundaries={"pial": [0], "ventricles": [4]},
        options=femopt.MeshOptions(size=size),
    )
    return femopt.to_firedrake(mesh)


def concentrations(brain, steps, **rates):
    """On each day of a scan."""
    space = FunctionSpace(brain, "CG", 1)
    w = TestFunction(space)

    def residual(c, t, rates):
        tissues = brain.regions.items()
        spread = sum(forms.diffusion(c, w, rates[name], dx(tag)) for name, tag in tissues)
        return spread + rates["clearance"] * c * w * dx

    def in_the_fluid(t):
        """The concentration rises for a day, and then falls; in the ventricles it is lower."""
        pulse = t * exp(1 - t)
        pial, ventricles = brain.boundaries["pial"], brain.boundaries["ventricles"]
        return [DirichletBC(space, pulse, pial), DirichletBC(space, 0.5 * pulse, ventricles)]

    return femopt.integrate(residual, Function(space), rates, steps, times=DAYS, bcs=in_the_fluid)


def make_scans(labels, size):
    """From a finer mesh and shorter steps."""
    random, scans = np.random.default_rng(0), []
    for state in concentrations(brain_mesh(labels, size), 12, **TRUTH):
        image = femopt.to_image(state, labels.grid)
        noisy = image.array + random.normal(0, NOISE, image.array.shape)
        # Outside the brain nothing is measured.
        scans.append(image.with_array(np.where(image.array != 0, noisy, np.nan)))
    return scans


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    labels = tissue_labels()
    fine, coarse = (7, 10) if given.quick else (2.6, 3.6)
    scans, brain = make_scans(labels, fine), brain_mesh(labels, coarse)

    guess = {"gray": 5.0, "white": 5.0, "clearance": 1.0}
    problem = femopt.InverseProblem(
        forward=lambda **rates: concentrations(brain, 6, **rates),
        misfit=lambda states: sum(
            femopt.image_misfit(state, scan, noise=NOISE)
            for state, scan in zip(states, scans, strict=True)
        ),
        controls={name: femopt.ScalarParameter(x, positive=True) for name, x in guess.items()},
    )
    result = problem.solve(femopt.SolverOptions(tolerance=1e-4))
    say(f"Verdict: {result.summary['verdict']}")
    for row in result.tables["estimates"]:
        say(
            "{parameter}: {value:.4g}, with a 90% interval of {lower_90:.4g} to {upper_90:.4g}; "
            "the truth is {true:g}".format(**row, true=TRUTH[row["parameter"]])
        )

    fitted = femopt.to_image(concentrations(brain, 6, **result.estimates)[2], labels.grid)
    fitted = fitted.with_array(np.where(np.isnan(scans[2].array), np.nan, fitted.array))
    panels = {"scan on day 2": scans[2], "fit": fitted}
    panels["residual"] = fitted.with_array(scans[2].array - fitted.array)
    draw(given.output / "tracer.png", panels, "magma", alike=2)
