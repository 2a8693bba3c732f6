"""The cost of a forward solve and of a Gauss-Newton action, for one problem at one size.

Run it on 1 and 2 ranks, and with `--coarser` for an eighth of the unknowns.
"""

import argparse
import resource
import time

import numpy as np
from measuring import show

import femopt
from femopt import parallel
from femopt.imaging.files import read_scalar
from femopt.imaging.resampling import sample
from femopt.imaging.tissue import atlas_file, read_tissue
from femopt.optimize.objective import Objective
from femopt.studies.demo_register import known_displacement


def registration(backend: str, coarser: bool) -> tuple[Objective, np.ndarray]:
    """The atlas and a deformed copy on 128x150x128 voxels, at the first Newton step's velocity."""
    from femopt.optimize.tao import Limits, minimize
    from femopt.registration.pair import Pair
    from femopt.registration.stages import build, plan

    atlas, step = read_scalar(atlas_file("t1")), 2.8 if coarser else 1.4
    affine = np.diag([step] * 3 + [1.0])
    affine[:3, 3] = -89, -122, -80
    blank = femopt.Image.from_array(np.zeros((64, 75, 64) if coarser else (128, 150, 128)), affine)
    points = blank.grid.points()
    images = (
        blank.with_array(sample(atlas, x)) for x in (points + known_displacement(points), points)
    )
    options = femopt.RegistrationOptions(
        backend, periodic=True, size=2 * step if backend == "fem" else None
    )
    pair = Pair.prepare(*images, None, options)
    objective = build(pair, plan(pair, options)[-1], options)
    solution = minimize(
        objective, np.zeros(objective.shape).ravel(), limits=Limits(max_iterations=1, max_krylov=30)
    )
    if parallel.is_root():
        show("first Newton step", {"krylov_iterations": solution.hessian_actions})
    return objective, solution.controls


def tumor(coarser: bool) -> tuple[Objective, np.ndarray]:
    """64 Gaussians and both rates, on a uniform mesh of the atlas."""
    from femopt.fem.growth import BrainGrowth
    from femopt.tumor.basis import GaussianBasis
    from femopt.tumor.objective import TumorObjective
    from femopt.tumor.observation import DensityScan, ScanMisfit
    from femopt.tumor.surrogate import Surrogate
    from femopt.tumor.unknowns import RateUnknowns

    tissue, mesh = (
        read_tissue(),
        femopt.make_mesh(options=femopt.MeshOptions(size=6.8 if coarser else 3.4)),
    )
    growth = BrainGrowth(mesh, [tissue.white, tissue.gray], 8, 1, 3)
    distance = np.linalg.norm(tissue.grid.points() - (-28, -14, 30), axis=-1)
    sampler = growth.sampler(tissue.white.with_array(tissue.brain & (distance < 50)))
    scan = DensityScan(tissue.white.with_array(np.exp(-((distance / 25) ** 2))), 0.2, 0.05)
    terms = [(sampler, ScanMisfit(scan, sampler.voxels, 1e-5))]
    basis = GaussianBasis(4.0 * np.argwhere(np.ones((4, 4, 4))) + (-34, -20, 24), 3.0)
    rates = RateUnknowns.of(("diffusion", "growth"), np.array([0.25, 0.025, 0.025]))
    objective = TumorObjective(
        lambda *start: growth.misfit([300], terms, *start),
        growth.points,
        Surrogate([], np.ones(2), basis, rates),
        1e-4,
    )
    if parallel.is_root():
        show("mesh", {"vertices": len(mesh.points)})
    return objective, np.full(66, 0.1)


def cardiac(coarser: bool) -> tuple[Objective, np.ndarray]:
    """Six frames of the synthetic 3D ventricle."""
    from femopt.cardiac.cine import Cine
    from femopt.cardiac.forces import Forces
    from femopt.cardiac.objective import CardiacObjective
    from femopt.cardiac.ventricle import Ventricle
    from femopt.fem.elasticity import ElasticHeart, Material
    from femopt.studies.ventricle import synthetic_heart

    truth, options = synthetic_heart(dim=3, size=8), femopt.CardiacOptions(0, 1, 2)
    cine = Cine.read(truth.cine, truth.labels, options)
    ventricle = Ventricle.from_masks(cine.muscle, cine.cavity, 8 if coarser else 4)
    heart = ElasticHeart(ventricle.mesh, ventricle.fibers(60), Material())
    objective = CardiacObjective(heart, Forces.on(ventricle.mesh, 20), cine, options)
    objective.look(1.0)
    return objective, np.full(len(objective.penalty), 0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=("tumor", "fem", "spectral", "cardiac"))
    parser.add_argument("--coarser", action="store_true")
    given = parser.parse_args()
    makers = {"tumor": tumor, "cardiac": cardiac}
    objective, point = (
        makers[given.problem](given.coarser)
        if given.problem in makers
        else registration(given.problem, given.coarser)
    )
    times = []
    for scale in (1.01, 1.02, 1.03):
        clock = [time.perf_counter()]
        objective.value(scale * point)
        clock.append(time.perf_counter())
        objective.gradient()
        clock.append(time.perf_counter())
        objective.hessian(point, exact=False)
        times.append(np.diff([*clock, time.perf_counter()]))
    forward, gradient, action = np.median(times, axis=0)
    memory = parallel.total(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    if parallel.is_root():
        figures = {
            "forward": forward,
            "gradient": gradient,
            "action": action,
            "ratio": action / forward,
            "gb": memory,
        }
        show(f"{given.problem}{', coarser' * given.coarser}, {parallel.size()} ranks", figures)


if __name__ == "__main__":
    main()
