"""Generated cases for the default model's rules that the suites and hard.py do not reach."""

from functools import partial

import numpy as np
from awkward import materials
from hard import TESTS, Array, Code, Families, Rng, cheaper, crowd, curve, response, spread
from scipy.special import expit, ndtr


def _standard(rng: Rng, d: int) -> Code:
    code = response(rng, d)
    values = code(rng.random((500, d)))
    return lambda x: (code(x) - values.mean()) / values.std()


def one_level(stated: Code, rng: Rng, actual: Code | None = None, repeats: int = 1) -> tuple:
    """Each run's `stated` sd, and any other `actual` one, are functions of a uniform variate."""
    code, x, new = _standard(rng, 2), spread(rng, 60 // repeats, 2), rng.random((TESTS, 2))
    x = x.repeat(repeats, axis=0)
    u = rng.random(len(x))
    return [(x, rng.normal(code(x), (actual or stated)(u)), stated(u))], new, code(new)


def rough(sd: float, rng: Rng) -> tuple:
    smooth, x, new = _standard(rng, 2), spread(rng, 80, 2), rng.random((TESTS, 2))

    def code(x: Array) -> Array:
        return smooth(x) + 0.1 * np.sin(9000 * x.sum(axis=1))

    return [(x, rng.normal(code(x), sd), sd)], new, code(new)


def two_levels(d: int, n: int, sd: float, rng: Rng, bend: float = 0, wild: float = 0) -> tuple:
    """Nested and noisy. With `wild`, each level has one more run with that sd."""
    below, bias = _standard(rng, d), response(rng, d)

    def code(x: Array) -> Array:
        return 1.3 * below(x) + bend * below(x) ** 2 + 0.3 * bias(x)

    x, new, levels = spread(rng, n, d), rng.random((TESTS, d)), []
    for own, f, noise in [(x, below, sd), (x[: 4 * d + 4], code, 0.01)]:
        sds = np.full(len(own), noise)
        if wild:
            own, sds = np.r_[own, rng.random((1, d))], np.r_[sds, wild]
        levels.append((own, rng.normal(f(own), sds), sds))
    return levels, new, code(new)


def counts(rng: Rng) -> tuple:
    code, x, new = _standard(rng, 2), spread(rng, 50, 2), rng.random((TESTS, 2))
    y = rng.poisson(2000 * np.exp(1.7 * code(x))).clip(1).astype(float)
    return [(x, y, np.sqrt(y))], new, 2000 * np.exp(1.7 * code(new))


def relative(sd: float, rng: Rng) -> tuple:
    code, x, new = _standard(rng, 2), spread(rng, 40, 2), rng.random((TESTS, 2))
    y = np.exp(rng.normal(2 * code(x) - sd**2 / 2, sd))
    return [(x, y, sd * y)], new, np.exp(2 * code(new))


def near_zero(rng: Rng) -> tuple:
    """The noise is even, and is as large as the smallest runs, which happen to be positive."""
    code, x, new = _standard(rng, 2), spread(rng, 40, 2), rng.random((TESTS, 2))
    y = np.abs(rng.normal(np.exp(code(x)), 0.15))
    return [(x, y, 0.15)], new, np.exp(code(new))


def unstated(sd: Code, rng: Rng) -> tuple:
    code, x, new = _standard(rng, 2), spread(rng, 30, 2).repeat(3, 0), rng.random((TESTS, 2))
    return [(x, rng.normal(code(x), sd(x[:, 0])))], new, rng.normal(code(new), sd(new[:, 0]))


def planes(rng: Rng) -> tuple:
    d, n = rng.integers(2, 5), rng.choice([40, 70, 100])
    x, new, normal = (
        spread(rng, n, d),
        rng.random((TESTS, d)),
        rng.random(d) * (rng.random(d) < 0.7),
    )
    normal[0] += 0.3
    onset, slopes = np.quantile(new @ normal, rng.uniform(0.6, 0.92)), 0.3 * rng.normal(size=d)
    y, truth = (np.maximum(v @ normal - onset, 0) + v @ slopes for v in (x, new))
    return [(x, y)], new, truth


def bounded(shape: Code, rng: Rng) -> tuple:
    code, x, new = _standard(rng, 2), spread(rng, 24, 2), rng.random((TESTS, 2))
    return [(x, shape(code(x)))], new, shape(code(new))


def under_a_hundred(rng: Rng) -> tuple:
    """The runs happen to stay under 100, and the tests lie a little beyond them."""
    code, x, new = _standard(rng, 2), spread(rng, 25, 2), 1.2 * rng.random((TESTS, 2))
    ceiling = rng.uniform(80, 99) / expit(code(x) - 1).max()
    return [(x, ceiling * expit(code(x) - 1))], new, ceiling * expit(code(new) - 1)


_LINKS = [
    lambda w: w**2 / 2 + w,
    lambda w: np.sin(1.3 * w),
    lambda w: np.exp(0.7 * w) - 1.5,
    np.tanh,
]


def without_partners(cheap: int, impurity: float, rng: Rng, lost: int = 14) -> tuple:
    """A nonlinear function of the cheap code, for which some partner runs are `lost`."""
    d, link = rng.integers(2, 4), _LINKS[rng.integers(len(_LINKS))]
    below, bias = _standard(rng, d), response(rng, d)
    top, new = spread(rng, 14, d), rng.random((TESTS, d))
    x = np.r_[top[lost:], spread(rng, cheap * d, d)]
    y, truth = (link(below(v)) + impurity * bias(v) for v in (top, new))
    return [(x, below(x)), (top, y)], new, truth


def reversed_levels(rng: Rng) -> tuple:
    code, x, new = _standard(rng, 3), spread(rng, 50, 3), rng.random((TESTS, 3))
    return [(x[:12], cheaper(rng, code, 3)(x[:12])), (x, code(x))], new, code(new)


def lacking_input(rng: Rng) -> tuple:
    code, x, new = _standard(rng, 3), spread(rng, 40, 3), rng.random((TESTS, 3))
    flat = x * [1, 1, 0]
    return [(flat, cheaper(rng, code, 3)(flat)), (x[:15], code(x[:15]))], new, code(new)


def noisy_crowd(rng: Rng) -> tuple:
    code, x, new = _standard(rng, 3), crowd(rng, 3000), rng.random((TESTS, 3))
    return [(x, rng.normal(code(x), 0.01))], new, code(new)


def labelled(count: int, sizes: list[int], rng: Rng) -> tuple:
    return materials(count, sizes, int(rng.integers(1000)))


def _sum_of_curves(rng: Rng, directions: Array) -> Code:
    """A smooth curve along each direction, (d, count), with about one period or less in the box."""
    count = directions.shape[1]
    size, rate, phase = rng.uniform([[0.3], [2], [0]], [[1], [7], [2 * np.pi]], (3, count))
    return lambda x: np.sin(rate * (x @ directions) + phase) @ size


def additive(d: int, active: int, n: int, rng: Rng, interaction: float = 0) -> tuple:
    curves = _sum_of_curves(rng, np.eye(d)[:, rng.permutation(d)[:active]])
    x, new = spread(rng, n, d), rng.random((TESTS, d))
    y, truth = (curves(v) + interaction * np.sin(4 * v[:, 0] * v[:, 1]) for v in (x, new))
    return [(x, y)], new, truth


def ridges(d: int, count: int, n: int, rng: Rng, rest: float = 0, noise: float = 0) -> tuple:
    directions = rng.normal(size=(d, count))
    curves = _sum_of_curves(rng, directions / np.linalg.norm(directions, axis=0))
    x, new, other = spread(rng, n, d), rng.random((TESTS, d)), curve(rng)
    y, truth = (rng.normal(curves(v) + rest * other(v[:, 0]), noise) for v in (x, new))
    return [(x, y)], new, truth


def ishigami(n: int, rng: Rng) -> tuple:
    def code(x: Array) -> Array:
        a, b, c = np.pi * (2 * x.T - 1)
        return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2

    x, new = spread(rng, n, 3), rng.random((TESTS, 3))
    return [(x, code(x))], new, code(new)


def _two_valued(low: float, high: float, share: float) -> Code:
    return lambda u: np.where(u < share, low, high)


FAMILIES: Families = {
    "stated noise": {
        "even": partial(one_level, _two_valued(0.1, 0.1, 1)),
        "uneven": partial(one_level, _two_valued(0.005, 0.5, 0.5)),
        "over decades": partial(one_level, lambda u: 10 ** (5 * u - 3)),
        "counts": counts,
        "relative": partial(relative, 0.3),
        "near zero": near_zero,
    },
    "understated noise": {
        "by a factor": partial(
            one_level, lambda u: 0.01 + 0.02 * u, actual=lambda u: 0.1 + 0.2 * u
        ),
        "but for a few": partial(
            one_level, _two_valued(1e-6, 0.02, 0.15), actual=_two_valued(1e-6, 0.2, 0.15)
        ),
        "by a term": partial(
            one_level, lambda u: 10 ** (2 * u - 3.5), actual=_two_valued(0.2, 0.2, 1)
        ),
        "repeats": partial(
            one_level, _two_valued(1e-6, 1e-6, 1), actual=_two_valued(0.1, 0.1, 1), repeats=3
        ),
    },
    "rough with noise": {f"sd {sd}": partial(rough, sd) for sd in (1e-6, 0.05)},
    "noisy partners": {
        "sparse": partial(two_levels, 4, 32, 0.02),
        "sparse and bent": partial(two_levels, 3, 30, 0.02, bend=0.4),
        "dense": partial(two_levels, 1, 60, 0.1),
        "dense and bent": partial(two_levels, 2, 100, 0.1, bend=0.4),
    },
    "wild runs": {
        **{f"sd {sd}": partial(two_levels, 3, 30, 0.02, bend=0.4, wild=sd) for sd in (4, 1000)},
        "most runs": partial(one_level, _two_valued(0.02, 1000, 0.3)),
    },
    "unstated noise": {
        "rising": partial(unstated, lambda u: 0.01 * np.exp(4 * u)),
        "a step": partial(unstated, _two_valued(0.02, 0.4, 0.5)),
    },
    "hinges": dict.fromkeys("abcdefghijklmnop", planes),
    "bounded": {
        "probit": partial(bounded, lambda u: ndtr(2 * u)),
        "under 100": under_a_hundred,
        "margin": partial(bounded, lambda u: np.exp(u) - 0.1),
    },
    "no partners": {
        "dense": partial(without_partners, 30, 0),
        "sparse": partial(without_partners, 10, 0),
        "very sparse": partial(without_partners, 6, 0.1),
        "impure": partial(without_partners, 20, 0.3),
        "one lost": partial(without_partners, 10, 0, lost=1),
    },
    "labels": {"3": partial(labelled, 3, [45, 15]), "10": partial(labelled, 10, [80])},
    "additive": {
        "10 inputs": partial(additive, 10, 10, 70),
        "5 of 20 inputs": partial(additive, 20, 5, 50),
        "with an interaction": partial(additive, 6, 6, 60, interaction=0.3),
        "Ishigami": partial(ishigami, 90),
    },
    "ridges": {
        "one": partial(ridges, 8, 1, 60),
        "two": partial(ridges, 8, 2, 80),
        "nearly one": partial(ridges, 6, 1, 50, rest=0.1),
        "noisy": partial(ridges, 8, 1, 80, noise=0.02),
    },
    "reversed levels": {"12 + 50": reversed_levels},
    "lacking input": {"40 + 15": lacking_input},
    "noisy crowd": {"3,000": noisy_crowd},
}
