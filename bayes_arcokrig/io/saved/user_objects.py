"""The user's own kernels, priors and bases, which a file cannot hold but can recognise."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.io.option_values import as_python, from_plain, is_built_in, to_plain
from bayes_arcokrig.posterior.bases import UserBasis
from bayes_arcokrig.posterior.options import LevelOptions, Options
from bayes_arcokrig.posterior.priors import UserPrior
from bayes_arcokrig.runs.levels import Runs

# Both are part of the file format.
_DISTANCES = 2.0 ** np.arange(-12, 6)
_PRIOR_POINTS = 16
# Another machine may round a function differently.
_TOLERANCE = 1e-9


def hand_back(source: str, saved: Mapping[str, Any], handed: Mapping[str, Any]) -> Options:
    """The saved options, with the user's objects in their places."""
    given = {name: value for name, value in handed.items() if value is not None}
    if missing := [name for name in saved if _has_own(saved[name]) and name not in given]:
        keywords = ", ".join(f"{name}={as_python(saved[name])}" for name in missing)
        raise ValueError(
            f"{source} was fitted with your own {' and '.join(missing)}, which a file cannot "
            f"hold. Open it in Python with bac.load(path, {keywords})."
        )
    for name, value in given.items():
        if _unlabelled(to_plain(value)) != _unlabelled(saved[name]):
            remedy = "Pass it in that form" if _has_own(saved[name]) else "Leave it out"
            raise ValueError(
                f"{source} was fitted with {name}={as_python(saved[name])}, not "
                f"{as_python(to_plain(value))}. {remedy}: loading cannot change the model."
            )
    own = {name: tuple(v) if isinstance(v, list) else v for name, v in given.items()}
    built_in = {name: from_plain(value) for name, value in saved.items() if name not in own}
    return Options(**built_in, **own)


def fingerprints(runs: Runs, levels: Sequence[LevelOptions], theta: Array) -> dict[str, Array]:
    """Values (point, term) of each own object, under names such as "trend_0" for level 0.

    `theta` is the first group's draws, (level, chain, draw, parameter).
    """
    return {
        f"{option}_{t}": values
        for t, options in enumerate(levels)
        for option, values in _values(runs, runs.levels[t].given_x, options, theta[t, 0])
    }


def check_same(
    source: str, runs: Runs, saved: Mapping[str, Array], found: Mapping[str, Array]
) -> None:
    """Refuse objects whose fingerprints are not the saved ones."""
    for name, values in found.items():
        if name not in saved or not _close(values, saved[name]):
            option, _, t = name.partition("_")
            raise ValueError(
                f"The {option} given for level {runs.levels[int(t)].name!r} is not the one that "
                f"{source} was fitted with: its values differ from those kept in the file. "
                "Pass the original, or fit again with the new one."
            )


def _values(
    runs: Runs, x: Array, options: LevelOptions, theta: Array
) -> Iterator[tuple[str, Array]]:
    # The format has a column for each candidate, so a kernel with and without a nugget has two.
    given = [each for each in options.kernels for _ in options.nuggets if isinstance(each, Kernel)]
    if kernels := [each for each in given if not is_built_in(each)]:
        with np.errstate(all="ignore"):
            curves = [np.exp(kernel.log_correlation(_DISTANCES.copy())) for kernel in kernels]
        yield "kernel", np.column_stack(curves)
    if isinstance(options.prior, UserPrior):
        theta, inputs, d = theta[:_PRIOR_POINTS], runs.inputs, len(runs.inputs.active)
        phi = np.ones((len(theta), len(inputs.names)))
        phi[:, inputs.active] = inputs.spread * np.exp(-theta[:, :d])
        points = np.hstack([phi, np.exp(theta[:, d : d + any(options.nuggets)])])
        yield "prior", np.array([np.ravel(options.prior.function(row)) for row in points], float)
    for option, basis in [("trend", options.trend), ("scale", options.scale)]:
        if isinstance(basis, UserBasis):
            yield option, basis(x)


def _close(found: Array, saved: Array) -> bool:
    size = np.abs(np.where(np.isfinite(saved), saved, 0)).max(axis=0)
    return found.shape == saved.shape and bool(
        np.isclose(found, saved, rtol=0, atol=_TOLERANCE * size, equal_nan=True).all()
    )


def _unlabelled(plain: Any) -> Any:
    """The option without the labels of own objects, since a function may be renamed."""
    if isinstance(plain, list):
        return [_unlabelled(each) for each in plain]
    if isinstance(plain, dict):
        return ... if "own" in plain else {k: _unlabelled(v) for k, v in plain.items()}
    return plain


def _has_own(plain: Any) -> bool:
    return bool(_unlabelled(plain) != plain)
