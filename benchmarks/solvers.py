"""Small numerical solvers at two resolutions, as benchmark functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

Array = np.ndarray


@dataclass(frozen=True)
class Solver:
    """With the names that the functions of `mf2` have."""

    name: str
    solve: Callable[[Array, int], Array]
    box: list[tuple[float, float]]
    resolutions: tuple[int, int]

    @property
    def ndim(self) -> int:
        return len(self.box)

    @property
    def l_bound(self) -> list[float]:
        return [low for low, _ in self.box]

    @property
    def u_bound(self) -> list[float]:
        return [high for _, high in self.box]

    def low(self, x: Array) -> Array:
        return self.solve(x, self.resolutions[0])

    def high(self, x: Array) -> Array:
        return self.solve(x, self.resolutions[1])


def spring(x: Array, steps: int) -> Array:
    """Where a damped, hardening spring is at time 2, by the semi-implicit Euler method."""
    damping, stiffness, hardening = x.T
    u, v, dt = np.ones(len(x)), np.zeros(len(x)), 2 / steps
    for _ in range(steps):
        v = v - dt * (damping * v + stiffness * u + hardening * u**3)
        u = u + dt * v
    return u


def reactor(x: Array, steps: int) -> Array:
    """What is left of a reactant whose heat speeds its own decay, by the implicit Euler method."""
    rate, activation, heat = x.T
    left = np.ones(len(x))
    for _ in range(steps):
        speed = rate * np.exp(activation * (1 - 1 / (1 + heat * (1 - left))))
        left = left / (1 + speed / steps)
    return left


def prey(x: Array, steps: int) -> Array:
    """The prey at time 3 of a predator and prey model with crowding, by Euler's method in logs."""
    growth, capacity, death, predators = x.T
    number, dt = np.ones(len(x)), 3 / steps
    for _ in range(steps):
        number = number * np.exp(dt * (growth * (1 - number / capacity) - predators))
        predators = predators * np.exp(dt * death * (number - 1))
    return number


def fin(x: Array, cells: int) -> Array:
    """The heat that a tapered cooling fin carries off, by finite volumes."""
    faces, result = np.linspace(0, 1, cells + 1), []
    for conductivity, film, length, thickness, taper in x:
        dx = length / cells
        conductance = conductivity * thickness * (1 - taper * faces) / dx
        conductance[0], conductance[-1] = 2 * conductance[0], 0
        diagonal = conductance[:-1] + conductance[1:] + 2 * film * dx
        bands = [-conductance[:-1], diagonal, -conductance[1:]]
        temperature = solve_banded((1, 1), bands, conductance[0] * (np.arange(cells) == 0))
        result.append(conductance[0] * (1 - temperature[0]))
    return np.array(result)


def plume(x: Array, cells: int) -> Array:
    """The concentration halfway along a stream with decay, by upwind differences."""
    result = []
    for speed, diffusion, decay in x:
        mixing, flow = diffusion * cells**2, speed * cells
        bands = np.outer([-mixing, 2 * mixing + flow + decay, -mixing - flow], np.ones(cells - 1))
        inlet = (mixing + flow) * (np.arange(cells - 1) == 0)
        result.append(solve_banded((1, 1), bands, inlet)[cells // 2 - 1])
    return np.array(result)


SOLVERS = [
    Solver("spring", spring, [(0.1, 1.5), (2, 20), (0, 4)], (16, 1024)),
    Solver("reactor", reactor, [(0.3, 2), (1, 6), (0.05, 0.5)], (6, 600)),
    Solver("prey", prey, [(0.5, 1.5), (2, 6), (0.3, 1), (0.3, 1.2)], (6, 600)),
    Solver("fin", fin, [(15, 400), (10, 200), (0.02, 0.1), (0.001, 0.004), (0, 0.8)], (3, 200)),
    Solver("plume", plume, [(0.3, 2), (0.005, 0.2), (0.5, 10)], (6, 400)),
]
