"""What does `femopt tumor invert --treatment` solve? This script states it with the public pieces.

It seeks the diffusivity k, the growth rate ρ, the capacity θ and the radiosensitivity α:

    minimize  Σⱼ ∫ (m(tⱼ) - scanⱼ)² / 2σ² dx
    where     ∂m/∂t = ∇·(k (white + 0.1 gray) ∇m) + ρ m (1 - m/θ),  m(0) = the first scan,
    and each fraction of dose d multiplies m by exp(-α d (1 + d/10 Gy)).

Here the first scan has no noise. The command also smooths it, and estimates its hidden tail.
"""

from dataclasses import replace

import numpy as np
from firedrake import FunctionSpace, TestFunction, dx, exp
from helpers.common import atlas, draw, parser, say, slice_mesh

import femopt

given = parser(__doc__).parse_args()
white, gray = atlas("wm", z=30), atlas("gm", z=30)
AGE, DAYS, FRACTIONS, DOSE, NOISE = 80, [20, 36, 60], [22, 24, 26, 28, 30], 5.0, 0.02
TRUTH = femopt.TumorModel(diffusion=0.3, growth=0.04, capacity=0.8, radiosensitivity=0.03, size=0.7)
random = np.random.default_rng(0)


def scan(day, noise):
    """From a finer mesh and another time integrator than the inversion has."""
    doses = [{"day": AGE + t, "kind": "radiation", "dose": DOSE} for t in FRACTIONS if t < day]
    model = TRUTH if doses else replace(TRUTH, radiosensitivity=None)
    simulation = femopt.Simulation((-28, -14), days=AGE + day, frames=1)
    result = femopt.simulate_tumor(simulation, model, wm=white, gm=gray, treatment=doses)
    density = result.images["density"]
    return density.with_array(density.array + noise * random.standard_normal(density.array.shape))


first, scans = scan(0, 0), [scan(day, NOISE) for day in DAYS]
domain = femopt.to_firedrake(slice_mesh(2.5 if given.quick else 1.2))
space, cells = FunctionSpace(domain, "CG", 1), FunctionSpace(domain, "DG", 0)
tissue = femopt.to_function(white.with_array(white.array + 0.1 * gray.array), cells, average=True)
start, test = femopt.to_function(first, space), TestFunction(space)


def residual(m, t, rates):
    growth = rates["rho"] * m * (1 - m / rates["theta"])
    return femopt.forms.diffusion(m, test, rates["k"] * tissue) - growth * test * dx


def fraction(m, rates):
    return m * exp(-rates["alpha"] * DOSE * (1 + DOSE / 10))


def forward(**rates):
    jumps = dict.fromkeys(FRACTIONS, fraction)
    return femopt.integrate(residual, start, rates, times=DAYS, time_step=4, jumps=jumps)


def misfit(states):
    pairs = zip(states, scans, strict=True)
    return sum(femopt.image_misfit(state, image, noise=NOISE) for state, image in pairs)


guess = {"k": 0.15, "rho": 0.025, "theta": 1.0, "alpha": 0.015}
controls = {name: femopt.ScalarParameter(value, positive=True) for name, value in guess.items()}
problem = femopt.InverseProblem(forward, misfit, controls=controls)
found = problem.solve(femopt.SolverOptions(tolerance=1e-3)).estimates

truths = TRUTH.diffusion, TRUTH.growth, TRUTH.capacity, TRUTH.radiosensitivity
for (name, value), truth in zip(found.items(), truths, strict=True):
    say(f"{name} = {value:.4f} (true {truth})")
panels = {"last scan": scans[-1], "fit": femopt.to_image(forward(**found)[-1], first.grid)}
draw(given.output / "treatment.png", panels, "magma", alike=2)
