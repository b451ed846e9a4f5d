"""Simulators whose output is a field, a curve with a moving feature, or a curve that ends."""

import numpy as np


def plate_mesh(around: int, outward: int):
    """A quarter of a square plate with a hole of radius 0.3, graded toward the hole."""
    import skfem

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, around), np.linspace(0, 1, outward))
    angle, share = mesh.p[0] * np.pi / 2, mesh.p[1] ** 1.5
    direction = np.array([np.cos(angle), np.sin(angle)])
    return skfem.MeshTri(direction * (0.3 + share * (1 / direction.max(axis=0) - 0.3)), mesh.t)


def plate_stress(mesh, x: np.ndarray) -> np.ndarray:
    """The von Mises stress at the nodes, by scikit-fem. The inputs in [0, 1] are the sideways load,
    Poisson's ratio, and the place and the stiffness of a patch."""
    import skfem
    from skfem.helpers import ddot, eye, sym_grad, trace

    vectors = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
    poisson = 0.2 + 0.25 * x[1]

    def stress(strain, at):
        distance2 = (at[0] - 0.2 - 0.5 * x[2]) ** 2 + (at[1] - 0.5) ** 2
        young = 1 + (3 * x[3] - 0.6) * np.exp(-distance2 / 0.08)
        return young / (1 + poisson) * (strain + poisson / (1 - poisson) * eye(trace(strain), 2))

    stiffness = skfem.BilinearForm(lambda u, v, w: ddot(stress(sym_grad(u), w.x), sym_grad(v)))
    load, fixed = 0, []
    for k, pull in enumerate([100, 160 * x[0] - 60]):
        edge = vectors.boundary(lambda p, k=k: p[k] > 1 - 1e-9)
        load = load + pull * skfem.LinearForm(lambda v, _, k=k: v[k]).assemble(edge)
        fixed += [*vectors.nodal_dofs[k, np.abs(mesh.p[k]) < 1e-9]]
    u = skfem.solve(*skfem.condense(stiffness.assemble(vectors), load, D=np.array(fixed)))
    (a, b), (_, c) = stress(sym_grad(vectors.interpolate(u)), vectors.global_coordinates().value)
    by_cell = np.sqrt(a**2 - a * c + c**2 + 3 * b**2).mean(axis=1)
    return np.bincount(mesh.t.ravel(), np.tile(by_cell, 3)) / np.bincount(mesh.t.ravel())


def _front(x, t, cheap, place=None):
    """A tanh front of width 0.015, which the cheap code smears and has a little late."""
    place = 0.25 + 0.4 * x[:, :1] + 0.1 * x[:, 1:2] ** 2 if place is None else place
    step = np.tanh((t - place - 0.01 * cheap * (1 + x[:, 2:3])) / (0.015 + 0.01 * cheap))
    return (1 + 0.5 * x[:, 2:3] - 0.1 * cheap) * step + 0.3 * x[:, 3:4] * np.sin(3 * t)


def _resonance(x, t, cheap, lowest=0.4, highest=0.6):
    """The amplitude of a lightly damped oscillator."""
    pitch = (lowest + (highest - lowest) * x[:, :1]) * (1 + 0.1 * x[:, 1:2]) ** 0.5
    ratio, damping = t / (pitch * (1 + 0.03 * cheap)), 0.02 + 0.02 * x[:, 2:3] + 0.005 * cheap
    return (1 + 0.5 * x[:, 3:4]) / np.hypot(1 - ratio**2, 2 * damping * ratio)


def _swing(x, t, cheap):
    return np.exp(-(1 + 2 * x[:, :1]) * t) * np.cos(
        (9 + 4 * x[:, 1:2]) * (1 - 0.03 * cheap) * t + x[:, 2:3]
    )


def _heating(x, t, cheap):
    rate = (2 + 6 * x[:, :1]) * (1 + 0.1 * cheap)
    return (
        x[:, 1:2] + (1 + x[:, 2:3]) * (1 - np.exp(-rate * t)) + (1 - cheap) * 0.1 * x[:, 3:4] * t**2
    )


# Each is a function of x (n, 4), positions in [0, 1], and 1 for the cheap code or else 0.
CURVES = {
    "A front": _front,
    "A resonance": _resonance,
    "Two fronts": lambda x, t, cheap: (
        _front(x, t, cheap, 0.1 + 0.3 * x[:, :1]) + _front(x, t, cheap, 0.55 + 0.35 * x[:, 1:2])
    ),
    "Two resonances": lambda x, t, cheap: (
        _resonance(x, t, cheap, 0.25, 0.38) + _resonance(x[:, ::-1], t, cheap, 0.6, 0.85)
    ),
    "A front that leaves": lambda x, t, cheap: _front(
        x, t, cheap, 0.5 + 0.6 * x[:, :1] + 0.1 * x[:, 1:2] ** 2
    ),
    "A resonance that leaves": lambda x, t, cheap: _resonance(x, t, cheap, 0.7, 1.05),
    "Fronts that cross": lambda x, t, cheap: (
        _front(x, t, cheap, 0.2 + 0.5 * x[:, :1]) - _front(x, t, cheap, 0.3 + 0.5 * x[:, 1:2]) / 2
    ),
    "A damped swing": _swing,
    "Heating": _heating,
}


def battery(is_cheap: bool):
    """A function from x in [0, 1]⁴ to the times and voltages of a discharge, by PyBaMM's single
    particle or Doyle–Fuller–Newman model. x: the current, two diffusivities, the temperature."""
    import pybamm

    names = ["Current function [A]", "Ambient temperature [K]"]
    names[1:1] = [f"{side} particle diffusivity [m2.s-1]" for side in ("Negative", "Positive")]
    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(names, "[input]"))
    model = pybamm.lithium_ion.SPM() if is_cheap else pybamm.lithium_ion.DFN()
    simulation = pybamm.Simulation(model, parameter_values=values)

    def run(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = 3 + 7 * x[0], 1e-14 * 10 ** x[1], 2e-15 * 5 ** x[2], 278 + 35 * x[3]
        found = simulation.solve([0, 8000], inputs=dict(zip(names, inputs, strict=True)))
        return found["Time [s]"].entries.copy(), found["Voltage [V]"].entries.copy()

    return run
