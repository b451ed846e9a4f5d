"""Example problems: their configs, and the runs that those read.

The repository's configs/ folder is the output of ``bayes-arcokrig example`` for each name
that has tables.
"""

from collections.abc import Callable
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.io.atomic import write_files
from bayes_arcokrig.io.tables.writing import as_csv

_BOREHOLE_BOX = {
    "rw": (0.05, 0.15),
    "r": (100, 50_000),
    "Tu": (63_070, 115_600),
    "Hu": (990, 1110),
    "Tl": (63.1, 116),
    "Hl": (700, 820),
    "L": (1120, 1680),
    "Kw": (9855, 12_045),
}


def borehole(x: pd.DataFrame, *, accurate: bool) -> pd.Series:
    """The flow of water through a borehole in m³/yr, at the two levels that Ma (2020) uses."""
    factor, offset = (2 * np.pi, 1.0) if accurate else (5.0, 1.5)
    log = np.log(x.r / x.rw)
    resistance = offset + 2 * x.L * x.Tu / (log * x.rw**2 * x.Kw) + x.Tu / x.Tl
    return factor * x.Tu * (x.Hu - x.Hl) / (log * resistance)


def oscillator(x: pd.DataFrame, steps: int) -> Array:
    """u(2) for u″ + damping·u′ + stiffness·u + hardening·u³ = 0, released from rest at u = 1.

    The solver is the semi-implicit Euler method, whose error falls as 1/steps.
    """
    damping, stiffness, hardening = x[["damping", "stiffness", "hardening"]].to_numpy().T
    u, v, dt = np.ones(len(x)), np.zeros(len(x)), 2 / steps
    for _ in range(steps):
        v -= dt * (damping * v + stiffness * u + hardening * u**3)
        u += dt * v
    return u


def _design(box: dict[str, tuple[float, float]], n: int) -> pd.DataFrame:
    """A Latin hypercube, to six digits. RandomState's stream is the same in every NumPy."""
    rng = np.random.RandomState(0)
    unit = {name: (rng.permutation(n) + 0.5) / n for name in box}
    x = pd.DataFrame({name: low + (high - low) * unit[name] for name, (low, high) in box.items()})
    return _rounded(x, 6)


def _rounded(frame: pd.DataFrame, digits: int) -> pd.DataFrame:
    return frame.map(lambda value: float(f"{value:.{digits}g}"))


def _borehole_tables() -> dict[str, pd.DataFrame]:
    x = _design(_BOREHOLE_BOX, 100)
    low, high = (x.assign(flow=borehole(x, accurate=accurate)) for accurate in (False, True))
    return {"borehole_low": low[:80], "borehole_high": high[:30], "borehole_new": high[80:]}


def _oscillator_tables() -> dict[str, pd.DataFrame]:
    x = _design({"damping": (0.1, 1.5), "stiffness": (2, 20), "hardening": (0, 4)}, 70)
    coarse, medium, fine = (pd.Series(oscillator(x, steps)) for steps in (16, 64, 1024))
    runs = x[:60].assign(coarse=coarse, medium=medium[:25], fine=fine[:12])
    return {"oscillator": runs, "oscillator_new": x.assign(fine=fine)[60:]}


EXAMPLES: dict[str, Callable[[], dict[str, pd.DataFrame]]] = {
    "borehole": _borehole_tables,
    "three_levels": _oscillator_tables,
    "paper": _borehole_tables,
}


def write_example(name: str, folder: Path) -> list[Path]:
    """Write a config, and its solver or its tables. The config's path comes first in the result."""
    files = [f"{name}.toml", *(["fin.py", "fin.deck"] if name == "study" else [])]
    contents = {folder / each: (resources.files(__name__) / each).read_bytes() for each in files}
    for stem, frame in EXAMPLES.get(name, dict)().items():
        contents[folder / "data" / f"{stem}.csv"] = as_csv(_rounded(frame, 12)).encode()
    for path, content in contents.items():
        if path.exists() and path.read_bytes().splitlines() != content.splitlines():
            raise ValueError(
                f"{path} exists and differs from the example's. "
                "Move it away, or choose another folder with --out."
            )
    for path in contents:
        path.parent.mkdir(parents=True, exist_ok=True)
    write_files(contents)
    return list(contents)
