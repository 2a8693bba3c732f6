"""A regularization that lets organs slide: the smoothed total variation of the strain rate."""

from __future__ import annotations

from typing import Any

import firedrake as fd

from femopt.runtime.arrays import Array
from femopt.fem.algebra import VectorForm, filled
from femopt.fem.regularization import Sobolev
from femopt.fem.transport import Transport


def strain_rate(velocity: Any) -> Any:
    return fd.sym(fd.grad(velocity))


def thinning(velocity: Any, threshold: Any) -> Any:
    """√(1 + 2|ε|²/δ²): by this factor the strain rate ε lowers the viscosity."""
    return fd.sqrt(1 + 2 * fd.inner(strain_rate(velocity), strain_rate(velocity)) / threshold**2)


def sliding_energy(velocity: Any, threshold: Any, divergence: Any) -> Any:
    """δ² (√(1 + 2|ε|²/δ²) - 1) + ½ `divergence` (∇·v)².

    Below δ it is |ε|². Far above, it grows as |ε|, so a slip costs the same however thin it is.
    """
    return (
        threshold**2 * (thinning(velocity, threshold) - 1) + divergence * fd.div(velocity) ** 2 / 2
    )


class Sliding(Sobolev):
    """`sliding_energy` over a box. The first-order Sobolev operator still preconditions."""

    def __init__(self, transport: Transport, threshold: float, divergence: float) -> None:
        super().__init__(transport, 1, divergence)
        space, dx = transport.velocities, transport.nodal
        self.direction, test = fd.Function(space), fd.TestFunction(space)
        limit, weight = fd.Constant(threshold), fd.Constant(divergence)
        self.energy = sliding_energy(self.field, limit, weight) * dx
        slope = fd.derivative(self.energy, self.field)
        # Gauss-Newton holds the viscosity fixed, which bounds the energy from above.
        viscous = 2 * fd.inner(strain_rate(self.direction), strain_rate(test))
        lagged = viscous / thinning(self.field, limit) + weight * fd.div(self.direction) * fd.div(
            test
        )
        self.slope = VectorForm(slope, space)
        self.actions = {
            True: VectorForm(fd.derivative(slope, self.field, self.direction), space),
            False: VectorForm(lagged * dx, space),
        }

    def penalty(self, velocity: Array) -> tuple[float, Array]:
        filled(self.field, velocity)
        return float(fd.assemble(self.energy)), self.free * self.slope()

    def hessian(self, velocity: Array, direction: Array, exact: bool) -> Array:
        filled(self.field, velocity)
        filled(self.direction, direction)
        return self.free * self.actions[exact]()
