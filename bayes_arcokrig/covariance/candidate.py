"""One of the models that a level averages over: a covariance, with its θ laid out and its prior."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.base import NUGGET, Covariance
from bayes_arcokrig.covariance.design import Design, Geometry, RobustForm
from bayes_arcokrig.covariance.features import STEP
from bayes_arcokrig.covariance.parameters import Parameter, Ranges, Theta


@dataclass(frozen=True)
class SampledValues:
    """σ² and the regression's coefficients, where θ holds them. Mostly they are integrated out."""

    variance: Array | None  # σ², (B,)
    coefficients: Array  # the last k of the regression's, (B, k)
    loading: Array  # on the error of the level below at each run, (B, n); (B, 0) if it has none

    def take(self, rows: slice) -> "SampledValues":
        variance = None if self.variance is None else self.variance[rows]
        return SampledValues(variance, self.coefficients[rows], self.loading[rows])


@dataclass(frozen=True)
class RunCovariance:
    packed: Array  # the runs' whole covariance over σ², (B, n(n + 1)/2)
    sampled: SampledValues
    log_prior: Array | float = 0.0  # any part of it that needs the matrix


class Candidate(Caching):
    """Here σ² and the coefficients are integrated out. A subclass puts some of them in θ."""

    sampled_terms = 0  # θ ends with this many columns that set the regression's last coefficients

    def __init__(self, covariance: Covariance) -> None:
        self.covariance, self.design = covariance, covariance.design
        self.name, self.kernel_name = covariance.name, covariance.kernel.name

    @property
    def whole(self) -> Covariance:
        """The description of the matrix of `at_runs`. It takes θ with the sampled coefficients
        themselves in its last columns."""
        return self.covariance

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.whole.parameters

    @property
    def places(self) -> dict[str, slice]:
        return self.whole.places

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.parameters for name in block.names)

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def covariance_dim(self) -> int:
        """How many of the first columns of θ reach the likelihood through the matrix alone."""
        return self.dim

    @property
    def reads_below(self) -> bool:
        return self.covariance.reads_below

    def unpack(self, array: Array) -> Theta:
        return Theta(array, self.places)

    def pack(self, blocks: Theta | Mapping[str, Array]) -> Array:
        return np.hstack([blocks[name] for name in self.places])

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return np.hstack([block.disperse(rng, count) for block in self.parameters])

    def log_prior(self, theta: Theta) -> Array:
        own = sum(each.log_prior(theta[each.name]) + each.log_chance for each in self.parameters)
        blocks, geometry = self._ranges
        xi = np.hstack([theta.array[:, :0], *map(theta.get, blocks)])
        return self.design.prior.log_density(xi, theta.get(NUGGET), geometry) + own

    def prior_table(self) -> tuple[Array, RobustForm] | None:
        """`log_prior` for the compiled loops, if it has their form: a record for each column of θ,
        and the constants."""
        blocks, geometry = self._ranges
        if not (robust := self.design.prior.as_robust(geometry, NUGGET in self.places)):
            return None
        table, constant = np.empty(self.dim, tables.PRIOR), robust.constant
        for each in self.parameters:
            table[self.places[each.name]] = each.kind, each.centre, each.scale, each.bound
            at_centre = each.log_prior(np.full((1, each.size), each.centre))
            constant += np.sum(at_centre) + each.log_chance
        columns = self.unpack(np.arange(self.dim)[None])
        [shared] = np.hstack([*map(columns.get, [*blocks, NUGGET])])
        table["kind"][shared], table["centre"][shared] = tables.ROBUST, robust.centres
        return table, robust._replace(constant=float(constant))

    @cached_property
    def _ranges(self) -> tuple[list[str], Geometry]:
        """The blocks that share the level's prior with the nugget, and their geometry."""
        blocks = [each for each in self.parameters if isinstance(each, Ranges)]
        extent = np.concatenate([np.empty(0), *(each.extent for each in blocks)])
        return [each.name for each in blocks], replace(self.design.geometry, extent=extent)

    def prior_gradient(self, theta: Theta) -> Array:
        """The gradient of `log_prior`, (B, dim), by differences, which serve a user's prior too."""
        steps = STEP * np.r_[np.eye(self.dim), -np.eye(self.dim)]
        around = self.unpack((theta.array[:, None, : self.dim] + steps).reshape(-1, self.dim))
        up, down = self.log_prior(around).reshape(len(theta), 2, -1).swapaxes(0, 1)
        return (up - down) / (2 * STEP)

    def coefficients(self, theta: Theta, triangle: Array) -> tuple[Array, Array]:
        """The sampled coefficients (B, k), and the log prior that needs the matrix. The
        `triangle` (B, k, k + 1) is the end of that of the whitened [X, y] when they are zero."""
        raise NotImplementedError

    def sigma2(self, theta: Theta) -> Array | None:
        """σ² in the units of the reduced regression, (B,), if θ holds it."""
        return None

    def at_runs(self, theta: Theta) -> RunCovariance:
        nothing = np.empty((len(theta), 0))
        sampled = SampledValues(self.sigma2(theta), nothing, nothing)
        return RunCovariance(self.covariance.matrix(theta), sampled)

    def through_sampled(self, theta: Theta, slopes: Array) -> Array | float:
        """If what is `SampledValues` moves with `matrix`, what that adds to the derivative of a log
        likelihood in the packed matrix. `slopes` are those in the columns of `SampledValues`."""
        return 0.0

    def carried_over(self, theta: Theta, source: "Candidate") -> Array:
        """The θ that means here what `theta` means in the same candidate of other runs."""
        return theta.array

    def on(self, design: Design) -> Self:
        """The same candidate for other runs, or under another prior."""
        other = copy(self)
        other.covariance, other.design = self.covariance.on(design), design
        return other

    def of_runs(self, rows: Index) -> Self:
        return self.on(self.design.of_runs(rows))
