"""Designs and outputs that can fool an emulator, generated from random functions."""

import zlib
from collections.abc import Callable, Iterable
from functools import partial
from itertools import combinations, product

import numpy as np
from cases import Case
from scipy.special import expit
from scipy.stats import qmc

Array = np.ndarray
Code = Callable[[Array], Array]
Rng = np.random.Generator
# By family and kind, a function from a random generator to the levels and the runs held out.
Families = dict[str, dict[str, Callable[[Rng], tuple]]]
TESTS = 200


def curve(rng: Rng) -> Code:
    """An effect of one input, of about unit size on [0, 1], which is defined on [−0.1, 2]."""
    a, b, shift = rng.uniform(1, 4), rng.uniform(0.2, 0.8), rng.uniform(0.15, 0.6)
    shapes = [
        lambda u: np.exp(0.6 * a * u),
        lambda u: np.exp(-a * u),
        lambda u: np.log(u + shift),
        lambda u: np.sqrt(u + shift),
        lambda u: 1 / (u + shift + 0.1),
        lambda u: (u + shift) ** a,
        lambda u: np.sin(1.3 * a * u + 6 * b),
        lambda u: np.tanh(1.5 * a * (u - b)),
        lambda u: 1 / (1 + (a * (u - b)) ** 2),
    ]
    shape, sign = shapes[rng.integers(len(shapes))], rng.choice([-1, 1])
    values = shape(np.linspace(0, 1, 50))
    size = sign * rng.uniform(0.4, 1.2) / np.ptp(values)
    return lambda u: size * (shape(u) - values.mean())


def response(rng: Rng, d: int) -> Code:
    """Its effects add, multiply or interact, with equal chances."""
    curves, kind = [curve(rng) for _ in range(d)], rng.integers(3)
    ridge, weights = curve(rng), rng.dirichlet(np.full(d, 3))

    def code(x: Array) -> Array:
        effects = np.array([each(u) for each, u in zip(curves, x.T, strict=True)])
        if kind == 0:
            return effects.sum(axis=0)
        if kind == 1:
            return np.exp(1.5 * np.tanh(effects / 1.5).sum(axis=0))
        return effects.sum(axis=0) + ridge(x @ weights) + effects[0] * effects[-1]

    return code


def spread(rng: Rng, n: int, d: int) -> Array:
    return qmc.LatinHypercube(d, seed=rng).random(n)


def cheaper(rng: Rng, code: Code, d: int) -> Code:
    bias, factor = response(rng, d), rng.uniform(0.7, 1.2)
    return lambda x: factor * code(x) + 0.2 * bias(x)


def _on(design: Callable[[Rng], Array], rng: Rng, cheap: int = 0) -> tuple:
    """A random response on a design, perhaps over so many more cheap runs that fill the box."""
    x = design(rng)
    code, d = response(rng, x.shape[1]), x.shape[1]
    levels, new = [(x, code(x))], rng.random((TESTS, d))
    if cheap:
        below = np.vstack([x, spread(rng, cheap, d)])
        levels.insert(0, (below, cheaper(rng, code, d)(below)))
    return levels, new, code(new)


def factorial(rng: Rng, counts: tuple[int, ...]) -> Array:
    return np.array([*product(*(np.linspace(0, 1, k) for k in counts))])


def composite(rng: Rng) -> Array:
    """With its axial runs on the faces, or else beyond a smaller cube."""
    cube = rng.choice([0.5, 0.3]) * (2 * factorial(rng, (2, 2, 2)) - 1)
    return 0.5 + np.vstack([cube, np.eye(3) / 2, -np.eye(3) / 2, np.zeros(3)])


def box_behnken(rng: Rng) -> Array:
    d, rows = rng.integers(3, 5), []
    for pair, corner in product(combinations(range(d), 2), factorial(rng, (2, 2))):
        rows.append(np.full(d, 0.5))
        rows[-1][list(pair)] = corner
    return np.vstack([*rows, np.full(d, 0.5)])


def settings(rng: Rng, count: int) -> Array:
    """One input has so many values, unevenly spaced, and the others fill their box."""
    x, values = spread(rng, 28, 3), np.linspace(0, 1, count)
    values[1:-1] += rng.uniform(-0.3, 0.3, count - 2) / count
    x[:, 0] = np.resize(values, len(x))
    return x


def sweeps(rng: Rng) -> Array:
    d, count = rng.integers(2, 5), rng.choice([3, 5, 9])
    centre = np.full(d, rng.choice([0.5, 0.5, 0.25]))
    x = np.tile(centre, (d, count, 1))
    for i in range(d):
        x[i, :, i] = np.linspace(0, 1, count)
    return np.unique(np.vstack([centre, *x]), axis=0)


def trace(rng: Rng) -> Array:
    """A first design, and then steps that close in on one point."""
    d, steps = rng.integers(2, 4), np.arange(rng.choice([40, 120]))[:, None]
    closing = 0.3 * rng.uniform(0.85, 0.95) ** steps * rng.normal(size=(len(steps), d))
    return np.vstack([spread(rng, 7 * d, d), (rng.uniform(0.3, 0.7, d) + closing).clip(0, 1)])


def crowd(rng: Rng, count: int) -> Array:
    near = rng.uniform(0.3, 0.7, 3) + rng.choice([0.002, 0.02]) * rng.normal(size=(count, 3))
    return np.vstack([spread(rng, 40, 3), near])


def measured_settings(rng: Rng) -> Array:
    """A factorial whose settings were hit only roughly."""
    return (factorial(rng, (3, 3, 3)) + rng.choice([1e-5, 2e-3]) * rng.normal(size=(27, 3))).clip(0)


def fraction_of_factorial(rng: Rng) -> Array:
    """Eight runs of four inputs at two values and the centre, or Taguchi's nine at three."""
    if rng.random() < 0.5:
        x = factorial(rng, (2, 2, 2))
        return np.vstack([np.column_stack([x, x.sum(axis=1) % 2]), np.full(4, 0.5)])
    a, b = 2 * factorial(rng, (3, 3)).T
    return np.column_stack([a, b, (a + b) % 3, (a + 2 * b) % 3]) / 2


def tied(rng: Rng) -> Array:
    """One input always followed another, exactly or nearly, or it balanced two."""
    x = spread(rng, 25, 3)
    ties = [
        x[:, 0],
        1 - x[:, 0] ** 2,
        (x[:, 0] + rng.normal(0, 0.03, 25)).clip(0, 1),
        1 - x[:, ::2].mean(axis=1),
    ]
    x[:, 1] = ties[rng.integers(len(ties))]
    return x


def held(rng: Rng) -> Array:
    """One input has one value in all the expensive runs."""
    return np.column_stack([spread(rng, 12, 2), np.full(12, rng.choice([0, 0.5]))])


def hole(rng: Rng) -> Array:
    """No run has one of the inputs in the middle of its range."""
    x = spread(rng, 30, 2)
    x[:, 0] = np.where(x[:, 0] < 0.5, 0.4 * x[:, 0], 0.6 + 0.4 * x[:, 0])
    return x


def outside(rng: Rng, d: int) -> tuple:
    code, x, new = response(rng, d), spread(rng, 13 * d, d), 1.5 * rng.random((6 * TESTS, d))
    new = new[new.max(axis=1) > 1][:TESTS]
    return [(x, code(x))], new, code(new)


def part_of_the_box(rng: Rng) -> tuple:
    code, top = response(rng, 2), spread(rng, 12, 2) * [0.55, 1]
    x, new = np.vstack([top, spread(rng, 30, 2)]), [0.55, 0] + rng.random((TESTS, 2)) * [0.45, 1]
    return [(x, cheaper(rng, code, 2)(x)), (top, code(top))], new, code(new)


def _through(shape: Code, rng: Rng) -> tuple:
    """A response of mean 0 and sd 1, passed through a `shape`, at one level or two."""
    d = rng.integers(2, 4)
    code, x, new = response(rng, d), spread(rng, 14 * d, d), rng.random((TESTS, d))
    mean, sd = code(new).mean(), code(new).std()
    below, top = cheaper(rng, lambda x: (code(x) - mean) / sd, d), x[: 6 * d]
    levels = [(x, shape(below(x))), (top, shape((code(top) - mean) / sd))]
    if rng.random() < 0.5:
        levels = [(x, shape((code(x) - mean) / sd))]
    return levels, new, shape((code(new) - mean) / sd)


def over_decades(rng: Rng, evenly: bool) -> tuple:
    """One input spans 2 to 6 decades. Its runs are even in its logarithm, or else in itself."""
    decades, least = rng.uniform(2, 6), 10.0 ** rng.integers(-9, 4)
    code, x, new = response(rng, 2), spread(rng, 40, 2), rng.random((TESTS, 2))
    if not evenly:
        x[:, 0], new[:, 0] = (np.log10(1 + (10**decades - 1) * v[:, 0]) / decades for v in (x, new))

    def given(unit: Array) -> Array:
        return np.column_stack([least * 10 ** (decades * unit[:, 0]), unit[:, 1]])

    levels = [(given(x), cheaper(rng, code, 2)(x)), (given(x[:14]), code(x[:14]))]
    return levels, given(new), code(new)


def _rough(shape: Callable[[Array, Array], Array], rng: Rng) -> tuple:
    """`shape` takes the response and a position along a random direction, both standardised."""
    code, x, new = response(rng, 2), spread(rng, 40, 2), rng.random((TESTS, 2))
    mean, sd, direction = code(new).mean(), code(new).std(), rng.normal(size=2)
    direction *= np.sqrt(12) / np.linalg.norm(direction)
    y, truth = (shape((code(v) - mean) / sd, (v - 0.5) @ direction) for v in (x, new))
    return [(x, y)], new, truth


FAMILIES: Families = {
    "few values": {
        "3×3×3": partial(_on, partial(factorial, counts=(3, 3, 3))),
        "4×4": partial(_on, partial(factorial, counts=(4, 4))),
        "2×3×5": partial(_on, partial(factorial, counts=(2, 3, 5))),
        "6×6": partial(_on, partial(factorial, counts=(6, 6))),
        "composite": partial(_on, composite),
        "Box–Behnken": partial(_on, box_behnken),
        **{f"{k} settings": partial(_on, partial(settings, count=k)) for k in (2, 3, 4)},
        "composite over cheap runs": partial(_on, composite, cheap=30),
    },
    "one at a time": {
        "sweeps": partial(_on, sweeps),
        "sweeps over cheap runs": partial(_on, sweeps, cheap=30),
    },
    "beyond": {
        **{f"{d} inputs": partial(outside, d=d) for d in (1, 2, 3)},
        "part of the box": part_of_the_box,
    },
    "output scale": {
        "fraction": partial(_through, lambda u: expit(2.5 * u)),
        "percent": partial(_through, lambda u: 100 * expit(1 + 1.5 * u)),
        "onset": partial(_through, lambda u: np.logaddexp(0, 8 * u) / 8),
        "floor": partial(_through, lambda u: np.maximum(u + 0.5, 1e-4) ** 2),
        "tails": partial(_through, lambda u: 7 * np.exp(-3 * u**2)),
        "decades": partial(_through, lambda u: np.exp(2.5 * u)),
    },
    "input scale": {
        "even in the log": partial(over_decades, evenly=True),
        "even in the input": partial(over_decades, evenly=False),
    },
    "cluster": {
        "trace": partial(_on, trace),
        "crowd": partial(_on, partial(crowd, count=300)),
    },
    "rough": {
        "jump": partial(_rough, lambda u, s: u + 1.5 * (s > 0.3)),
        "clipped": partial(_rough, lambda u, s: np.minimum(u, 0.5)),
        "kink": partial(_rough, lambda u, s: u + np.abs(s)),
    },
    "measured settings": {"3×3×3": partial(_on, measured_settings)},
    "fractional factorial": {"9 runs": partial(_on, fraction_of_factorial)},
    "tied inputs": {"25 runs": partial(_on, tied)},
    "held input": {"12 runs": partial(_on, held, cheap=30)},
    "hole": {"30 runs": partial(_on, hole)},
    "rounded": {"to a tenth": partial(_rough, lambda u, s: np.round(u, 1))},
}


def generated(seeds: Iterable[int], families: Families = FAMILIES) -> list[Case]:
    found = []
    for seed, (family, kinds) in product(seeds, families.items()):
        for kind, build in kinds.items():
            name = f"{family}, {kind}"
            rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
            found.append(Case(f"{name}, {seed}", *build(rng), family))
    return found
