"""CG iterations for a registration's Gauss-Newton system on finite elements, as β falls.

FOLDER is that of robustness.py. The system is that of two NIREP brains at their registered map.
Beside femopt's preconditioners it tries a two-level one, which adds a solve of the same system on
the next coarser mesh to block Jacobi on the fine one. Run it on one rank.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from helpers.measuring import show
from robustness import nirep

import femopt.fem  # noqa: F401
from femopt import RegistrationOptions, SolverOptions
from femopt.fem.cartesian.lattice import GridSampler
from femopt.optimize.krylov import conjugate_gradients
from femopt.registration.initialization.start import find_start
from femopt.registration.model.multilevel import MultilevelSolve
from femopt.registration.model.problem import RegistrationProblem, build
from femopt.registration.model.stages import plan
from femopt.registration.preprocessing.inputs import read_inputs
from femopt.registration.preprocessing.pair import Pair

Action = Callable[[np.ndarray], np.ndarray]
BETAS = 5.0, 0.5, 0.05, 0.005, 0.0005
TOLERANCE, COARSE_TOLERANCE, MOST = 0.01, 0.01, 500


def linearized(problem: RegistrationProblem, unknowns: np.ndarray, beta: float) -> np.ndarray:
    """The gradient there."""
    problem.smoothness.weight = beta
    problem.objective.value(unknowns)
    return problem.objective.gradient()


def preconditioner(problem: RegistrationProblem, kind: str, additive: bool = False) -> Action:
    problem.flow.is_additive, problem.flow.prepared = additive, None
    problem.flow.prepare_preconditioner(problem.smoothness.weight, kind)
    return problem.objective.precondition


def solved(
    problem: RegistrationProblem, inverse: Action, right_side: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int]:
    """With the number of Hessian actions."""
    actions = []

    def hessian(direction: np.ndarray) -> np.ndarray:
        actions.append(1)
        return problem.objective.hessian(direction, False)

    return conjugate_gradients(hessian, inverse, right_side, tolerance, MOST)[0], len(actions)


def two_level(fine: RegistrationProblem, coarse: RegistrationProblem) -> Action:
    nodes, sobolev, beta = fine.flow.nodes, fine.flow.sobolev, fine.smoothness.weight
    prolongation = GridSampler(coarse.flow.nodes, nodes.axes)
    blocks = fine.flow.terms.blocks(fine.flow.velocity_sampler.adjoint)
    diagonal = beta * sobolev.stiffness.getDiagonal().array_r[:, None, None] * np.eye(3)
    jacobi, inner = np.linalg.inv(blocks / 2 + diagonal), preconditioner(coarse, "zero-velocity")

    def inverse(dual: np.ndarray) -> np.ndarray:
        residual, on_grid = dual.reshape(-1, 3), np.zeros((3, *nodes.shape))
        on_grid[:, *nodes.indices] = residual.T
        restricted = coarse.flow.sobolev.free * prolongation.adjoint(on_grid)
        long = solved(coarse, inner, restricted.ravel(), COARSE_TOLERANCE)[0].reshape(-1, 3)
        spread = prolongation.evaluate(long)[:, *nodes.indices].T
        return (sobolev.free * (spread + np.einsum("nij,nj->ni", jacobi, residual))).ravel()

    return inverse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    case = next(nirep(parser.parse_args().folder))
    options = RegistrationOptions(quality="fast")
    pair = Pair.prepare(find_start(read_inputs(case.fixed, case.moving, options), options), options)
    stages = plan(pair, options, is_traced=True)
    multilevel = MultilevelSolve(pair, options, SolverOptions())
    multilevel.through(stages)
    fine, coarse = multilevel.problem, build(pair, stages[-2], options)
    unknowns = fine.objective.inputs.copy()
    print(stages[-1].describe())
    for beta in BETAS:
        gradient = linearized(fine, unknowns.ravel(), beta)
        linearized(coarse, coarse.flow.adopt(fine.flow, unknowns).ravel(), beta)
        makers = {
            "regularization": lambda: preconditioner(fine, "regularization"),
            "zero-velocity, V-cycle": lambda: preconditioner(fine, "zero-velocity"),
            "zero-velocity, BPX": lambda: preconditioner(fine, "zero-velocity", additive=True),
            "two-level": lambda: two_level(fine, coarse),
        }
        for name, make in makers.items():
            started = time.perf_counter()
            count = solved(fine, make(), gradient, TOLERANCE)[1]
            show(
                f"β {beta:g}: {name}",
                {"iterations": count, "seconds": time.perf_counter() - started},
            )


if __name__ == "__main__":
    main()
