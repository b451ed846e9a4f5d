"""Ten limit states with known probabilities of failure, which is g < 0.

They are from otbenchmark, mostly after TNO's RPrepo and Waarts (2000), and the probabilities are
its Monte Carlo estimates from over 10⁸ runs. The two cheap models are those of Yi et al. (2021).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

Formula = Callable[..., np.ndarray]
COST_RATIO = 5  # of the problems that have a cheap model


@dataclass(frozen=True)
class LimitState:
    distributions: list[Any]
    g: Formula
    probability: float
    cheap: Formula | None = None

    @property
    def inputs(self) -> dict[str, Any]:
        return {f"x{i + 1}": each for i, each in enumerate(self.distributions)}

    @property
    def budget(self) -> int:
        return 80 if len(self.distributions) <= 3 else 120


def _lognormal(mean: float, sd: float) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _gumbel(mean: float, sd: float) -> Any:
    scale = sd * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _branches(a, b, tilt=1.0):
    curved = 3 + 0.1 * (a - b) ** 2 - np.abs(a + b) / np.sqrt(2)
    return np.minimum(curved, 7 / np.sqrt(2) - np.abs(a - tilt * b))


def _rp53(a, b):
    return np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20


def _rp38(a, b, c, d, e, f, g):
    ratio = (d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)) / (d * e * (d + f + 2 * f * g))
    return 155900 - a * b**3 / (2 * c**3) * ratio


_N, _STANDARD = stats.norm, [stats.norm(), stats.norm()]
PROBLEMS = {
    "Four branches": LimitState(
        _STANDARD, _branches, 2.22503e-3, lambda a, b: _branches(a, b, 0.9)
    ),
    "RP53": LimitState(
        [_N(1.5, 1), _N(2.5, 1)],
        _rp53,
        3.13197e-2,
        lambda a, b: _rp53(a, b) - np.sin(5 / 22 * (a + b / 2) + 1.25),
    ),
    "RP8": LimitState(
        [*[_lognormal(120, 12)] * 4, _lognormal(50, 10), _lognormal(40, 8)],
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        7.90818e-4,
    ),
    "RP14": LimitState(
        [stats.uniform(70, 10), _N(39, 0.1), _gumbel(1500, 350), _N(400, 0.1), _N(250e3, 35e3)],
        lambda a, b, c, d, e: a - 32 / (np.pi * b**3) * np.sqrt((c * d) ** 2 / 16 + e**2),
        7.70890e-4,
    ),
    "RP22": LimitState(
        _STANDARD, lambda a, b: 2.5 - (a + b) / np.sqrt(2) + 0.1 * (a - b) ** 2, 4.20736e-3
    ),
    "RP25": LimitState(
        _STANDARD, lambda a, b: np.maximum(a**2 - 8 * b + 16, b - 16 * a + 32), 4.17588e-5
    ),
    "RP31": LimitState(_STANDARD, lambda a, b: 2 - b + 256 * a**4, 3.22756e-3),
    "RP35": LimitState(
        _STANDARD,
        lambda a, b: np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
        3.47896e-3,
    ),
    "RP38": LimitState(
        [_N(mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)],
        _rp38,
        8.05935e-3,
    ),
    "RP57": LimitState(
        _STANDARD,
        lambda a, b: np.minimum(
            np.maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4
        ),
        2.82277e-2,
    ),
}
