"""Posterior paths through all levels: at given points, or as functions to call at any.

Both use the solver's one `PathSampler`, and differ in how they draw its `Residual`. That is drawn
exactly at some centres. What those leave open is drawn jointly within patches of given points, and
as a `FourierResidual` for functions.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import blas

from bayes_arcokrig._support.arrays import SUM_ERROR, Array, Index, Mask
from bayes_arcokrig._support.picks import compact_groups
from bayes_arcokrig.algebra.cholesky import pivoted
from bayes_arcokrig.coupling.dependence import weighted_sum
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE, WORK_DOUBLES, PathSampler, Residual
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fourier_residual import FourierResidual
from bayes_arcokrig.predictive.level_prediction import LevelPrediction, LevelSum

# The most points that are drawn jointly. More get half as many centres, and patches of a quarter as
# many. A call of `PathFunctions` works on twice as many at once.
_JOINT_POINTS = 768
# Paths at that many given points share this many draws of θ. At fewer points they get more.
_FEWEST_DRAWS = 64
# A centre is used while the runs and the other centres leave it this multiple of the jitter.
_RESOLVED = 10


class _ResidualAtCentres:
    """Draws of one sampler's residual: exact at some centres, and conditional on those."""

    def __init__(self, sampler: PathSampler, centres: Points, variates: Variates) -> None:
        self._variates, self._used = variates, None
        if not len(centres):
            return
        residual = sampler.residual(centres)
        covariance = residual.covariance(residual)
        covariance.flat[:: len(covariance) + 1] += residual.jitter
        if covariance.diagonal().max() > (resolved := _RESOLVED * residual.jitter.max()):
            root, order = pivoted(covariance, resolved)
            self._white = variates.white("centres", root[order.argsort()])
            self._root = np.asfortranarray(root[: root.shape[1]])
            self._used = sampler.residual(centres[order[: root.shape[1]]])

    def jointly(self, residual: Residual, stream: str, is_same: Mask, rough: bool) -> Array:
        """With the exact covariance between m points, of which `is_same` (m, m) pairs the equal."""
        (known, v), m = self._given_centres(residual), len(is_same)
        white = is_same * (rough * residual.roughness + residual.jitter)[:m]
        covariance = residual.covariance(residual) - v.T @ v
        covariance += np.tile(white, [len(covariance) // m] * 2)
        root, order = pivoted(covariance, SUM_ERROR * (residual.prior.max() + white.max()))
        root = root[order.argsort()]
        return known + self._variates.white(stream, root) @ root.T

    def pointwise(self, residual: Residual, field: Array, rough: bool) -> Array:
        """With the exact variance at m points, from a `field` (paths, p, m) of variance one."""
        (known, v), m = self._given_centres(residual), field.shape[-1]
        left = residual.variance - np.einsum("cm,cm->m", v, v)
        left += residual.roughness + residual.jitter if rough else -residual.jitter
        return known + np.tile(np.sqrt(left[:m].clip(0)) * field, len(left) // m)

    def _given_centres(self, residual: Residual) -> tuple[Array | float, Array]:
        """The draws' conditional mean, and a root of the covariance that the centres explain."""
        if self._used is None:
            return 0.0, np.empty((0, len(residual.points)))
        between = self._used.covariance(residual)
        v = blas.dtrsm(1.0, self._root, between.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        flat = self._white.reshape(-1, len(v)) @ v
        return flat.reshape(*self._white.shape[:-1], -1), v


def joint_paths(emulator: Emulator, x: Array, variates: Sequence[Variates], noise: bool) -> Array:
    """Paths of every level at given points, (level, paths, p, m)."""
    # A level is also drawn at the uncertain runs of those above it. The lowest of these come last.
    uncertain = [level.model.coupling.correlated_at for level in emulator.levels]
    points = np.vstack([x, *reversed(uncertain)])
    none = np.zeros((len(variates[0].rows), len(emulator.runs.outputs), len(points)))
    m, passed_up, found = len(points), list[Array](), list[Array]()
    walk = emulator.walk(points, noise=noise)
    for t, (whole, own) in enumerate(zip(walk, variates, strict=True)):
        weights, end, m = whole.below.weights, m, m - len(uncertain[t])
        below = weighted_sum(weights, [v[..., :end] for v in passed_up]) if weights else none
        errors = below[..., m:end] - whole.below.mean[:, m:end]
        here = whole.at(np.arange(m))
        signal, with_noise = _joint_paths_of_level(here, below[..., :m], errors, own)
        passed_up.append(with_noise if here.noise else signal)
        paths = with_noise if noise else emulator.up_to(t).smeared(here).smeared_paths(signal, own)
        found.append(paths[..., : len(x)])
        if not here.sites.rough:
            found[-1] = _roughened(emulator.up_to(t), x, found[-1], variates[0])
    return np.array(found)


def _roughened(emulator: Emulator, x: Array, paths: Array, variates: Variates) -> Array:
    """Paths of a level, from those of its smooth response, on which a level above it builds."""
    own, smooth = (emulator.walk(x, spread=True, rough=each)[-1] for each in (True, False))
    distinct, back = np.unique(own.sites.inputs, axis=0, return_inverse=True)
    normal = variates.normal("roughness", len(distinct))[..., back.ravel()]
    paths = paths + own.mean - smooth.mean
    paths += np.sqrt(np.maximum(own.variance - smooth.variance, 0)) * normal
    return np.where(own.sites.known, own.mean, paths)


def _joint_paths_of_level(
    here: LevelPrediction, below: Array, errors: Array, variates: Variates
) -> tuple[Array, Array]:
    """Without and with noise, each (paths, p, m)."""
    sites, model, (signal, noise) = here.sites, here.level.model, np.zeros((2, *below.shape))
    most = max(_JOINT_POINTS, model.solver_kind.workload.points_per_call)
    centres, patches = _centres_and_patches(sites, most)
    parts = [sites.at(columns) for columns in patches]
    equal = [part.same(part) for part in parts]
    draws = int(_FEWEST_DRAWS * max(_JOINT_POINTS / len(sites), 1) ** 2)
    # A sampler holds a number for each path, output and run that a prediction reads.
    step = max(WORK_DOUBLES, below.size) // (below.shape[1] * (model.runs_per_point or 1)) + 1
    for solution, place, every in here.level.draws_for_paths(variates, draws):
        for rows in np.split(every, range(step, len(every), step)):
            own = variates.of(rows)
            sampler = solution.paths(errors[rows], own)
            residuals, paths = _ResidualAtCentres(sampler, centres, own), signal[rows]
            for k, (columns, part, is_same) in enumerate(zip(patches, parts, equal, strict=True)):
                draw = partial(
                    residuals.jointly, stream=f"patch {k}", is_same=is_same, rough=sites.rough
                )
                paths[..., columns] = sampler.paths(part, below[rows][..., columns], draw)
            signal[rows] = paths + here.shift_of(place)
            if model.options.noisy:
                noise[rows] = sampler.noise_sd(sites) * ~sites.known
    signal = here.corrected_paths(signal, variates)
    return signal, signal + noise * variates.normal("noise", len(sites)) if noise.any() else signal


def _centres_and_patches(sites: Sites, most: int) -> tuple[Points, list[Index]]:
    """Centres that are spread among the sites, and compact patches that keep equal sites together.

    Between two patches, the covariance that the centres do not explain is left out.
    """
    z, first, back = np.unique(sites.points.z, axis=0, return_index=True, return_inverse=True)
    if len(z) <= most:
        return sites.points[:0], [np.arange(len(sites))]
    rows = np.arange(len(z))
    centres = [each[len(each) // 2] for each in compact_groups(z, rows, -(-2 * len(z) // most))]
    patches = [np.flatnonzero(np.isin(back, each)) for each in compact_groups(z, rows, most // 4)]
    return sites.points[first[centres]], patches


class PathFunctions:
    """Paths of the top level without noise, which cost the same at every further point.

    They are exact jointly at the runs and the `centres`, and elsewhere each point has its exact
    distribution. With `rough` they take in a deterministic code's nugget, and their mean has no
    jumps, as that of a prediction.
    """

    def __init__(
        self, emulator: Emulator, centres: Array, variates: Sequence[Variates], *, rough: bool
    ) -> None:
        self._emulator, self._variates, self._rough = emulator, variates, rough
        self._shape = len(variates[0].rows), len(emulator.runs.outputs)
        wanted = max(each.model.solver_kind.workload.points_per_call for each in emulator.levels)
        fitting = max(WORK_DOUBLES // int(np.prod(self._shape)), POINTS_AT_ONCE)
        self.points_at_once = min(fitting, max(wanted, 2 * _JOINT_POINTS))
        self._levels: list[_LevelFunctions] = []
        for t, own in enumerate(variates):
            so_far, errors = emulator.up_to(t), np.empty((*self._shape, 0))
            coupling = so_far.top.model.coupling
            if len(runs := coupling.correlated_at):
                below = so_far.lower.read(coupling.dependence, runs, smooth=rough)
                errors = self._of_sum(below) - below.mean
            # A level above conditions on this one's errors at its runs, so those are centres too.
            exact = np.vstack([centres, emulator.uncertain_runs[len(so_far.uncertain_runs) :]])
            at_centres = so_far.walk(exact, smooth=rough)[-1]
            self._levels.append(_LevelFunctions(at_centres, len(centres), errors, own))

    def in_user_units(self, x: Array) -> Array:
        return self._emulator.runs.in_user_units(self(x))

    def __call__(self, x: Array) -> Array:
        """On the outputs' scales, (paths, p, m)."""
        return np.dstack([np.empty((*self._shape, 0)), *self._in_parts(x)])

    def _in_parts(self, x: Array) -> Iterator[Array]:
        for start in range(0, len(x), self.points_at_once):
            some = x[start : start + self.points_at_once]
            top = self._emulator.walk(some, smooth=self._rough)[-1]
            paths = self._of_sum(top.alone)
            yield self._emulator.smeared(top).smeared_paths(paths, self._variates[-1])

    def _of_sum(self, total: LevelSum) -> Array:
        none, found = np.zeros((*self._shape, total.shape[1])), list[Array]()
        for here, functions in zip(total.levels, self._levels, strict=False):
            below = weighted_sum(here.below.weights, found) if here.below.weights else none
            found.append(functions(here, below, self._rough and here.sites.rough))
        return weighted_sum(total.weights, found)


class _LevelFunctions:
    """One level's part in `PathFunctions`."""

    def __init__(self, exact: LevelPrediction, count: int, errors: Array, variates: Variates):
        """The first `count` of the `exact` points are the centres, and the rest are runs above."""
        self._variates, self._field = variates, FourierResidual(exact, count, variates)
        self._by_draw: list[tuple[slice, Index, PathSampler, _ResidualAtCentres]] = []
        # Each draw of θ costs the same in every call, however few paths take it. Levels keep a
        # power of two of draws, and the paths take the largest that they can fill.
        most = 2 ** int(np.log2(len(variates.rows)))
        for solution, place, rows in exact.level.draws_for_paths(variates, most):
            sampler = solution.paths(errors[rows], own := variates.of(rows))
            residuals = _ResidualAtCentres(sampler, exact.sites.points, own)
            self._by_draw.append((place, rows, sampler, residuals))

    def __call__(self, here: LevelPrediction, below: Array, rough: bool) -> Array:
        paths, field = np.empty_like(below), self._field(here.sites)
        for place, rows, sampler, residuals in self._by_draw:
            draw = partial(residuals.pointwise, field=field[rows], rough=rough)
            paths[rows] = sampler.paths(here.sites, below[rows], draw) + here.shift_of(place)
        return here.corrected_paths(paths, self._variates)
