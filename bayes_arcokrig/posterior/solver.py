"""The seam for the solve: the questions that a level answers at given θ.

Prediction, validation, design and sensitivity ask these, and hold no kriging algebra of their own.
K is a number of draws of θ, p of outputs, n of runs and m of new points. Results are in the
outputs' units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import Caching
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.likelihood import Likelihood
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates

# Work is done in batches, which are sized by these.
CACHE_DOUBLES = 160_000  # a few arrays of this size fill a core's cache
WORK_DOUBLES = 2**21  # the largest array, where the cache does not matter
POINTS_AT_ONCE = 256  # more points in a call save no more overhead
FEWEST_AT_ONCE = 8  # fewer points or draws would spend their time on what they share


class Kriging(ABC):
    """The prediction at some sites, given the level below. If that lies e above its mean, this is

    location + slope · e + √(c₀ + c₁e + c₂e²) · t_ν.
    """

    @property
    @abstractmethod
    def location(self) -> Array:
        """(K, p, m)."""

    @abstractmethod
    def fill(self, out: Array, noise: bool) -> None:
        """Write the location to `out`, (1, K, p, m), or all five numbers, (5, K, p, m). With
        `noise`, they are those of a new run."""

    @abstractmethod
    def covariance(self, other: "Kriging", groups: int = 1) -> Array:
        """With the same draws' prediction at other sites, summed over the draws and without noise:
        its own part, and the factor on the level below's. That is (2, p, m, m′), or in `groups` as
        in `_support.arrays`."""

    @abstractmethod
    def response(self) -> tuple[Array, Array]:
        """How an error e of the level below moves this one: slope · e(x) − through_runs @ e(runs).

        They are summed over the draws: (p, m), and (m, k) for the k runs where e is unknown.
        """


@dataclass(frozen=True)
class LeftOut:
    """Each of m groups of runs at one input, predicted from the others, with no stated noise."""

    offset: Array  # the location less the group's first run, (K, p, m)
    spread: Array  # slope, c₀, c₁ and c₂, around the value that the level below had
    log_ratio: Array  # the likelihood without the group, over that with it, (K, m)
    jump: Array  # by how much the neighbour's run then exceeds the smooth mean there, (K, p, m)


class Residual(ABC):
    """The level's process at some points given its values at the runs, over σ², at one θ.

    It is Gaussian with mean zero, and is the part of a path that differs from point to point.
    """

    def __init__(self, kernel: Covariance, theta: Theta, points: Points) -> None:
        self.kernel, self.theta, self.points = kernel, theta, points
        # The variances (m,) of the smooth prior, and of what no two inputs share.
        self.prior, self.roughness = both = np.empty((2, len(points)))
        both[:1], both[1:] = kernel.diagonal(theta, points), kernel.roughness(theta, points)
        self.jitter = kernel.design.jitter * self.prior

    @property
    @abstractmethod
    def variance(self) -> Array:
        """The smooth part's variance, (m,)."""

    @abstractmethod
    def covariance(self, other: "Residual") -> Array:
        """The smooth part's covariance with the same residual at other points, (m, m′)."""


class PathSampler(ABC):
    """Some posterior paths at one θ. The caller chooses how their `Residual` is drawn."""

    @abstractmethod
    def residual(self, points: Points) -> Residual: ...

    @abstractmethod
    def paths(self, sites: Sites, below: Array, draw: Callable[[Residual], Array]) -> Array:
        """The paths without noise, from the level below's. Both are (paths, p, m).

        `draw` gives the draws of a residual, (paths, p, ·). Its points are the m sites, perhaps
        followed by the same inputs with the level below a step higher.
        """

    @abstractmethod
    def noise_sd(self, sites: Sites) -> Array:
        """The sd of a new run's noise on each path, which broadcasts to (paths, p, m)."""


class Solution(ABC):
    """One candidate at K draws of θ."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, draws: slice) -> "Solution": ...

    @abstractmethod
    def predict(self, sites: Sites) -> Kriging: ...

    def streams(self, sites: Sites, spread: bool) -> bool:
        """Whether `Kriging.fill` holds no array over draws, runs and sites, so needs no batches."""
        return False

    @abstractmethod
    def slopes(self, sites: Sites) -> Array:
        """The derivatives of the location's part that the runs' residuals give, summed over the
        draws: (d + 1, p, m), in each input of the sites' points and then in their level below."""

    @abstractmethod
    def without(self, groups: Index, sites: Sites, neighbours: Index) -> LeftOut:
        """Leave out each of the groups of rows (m, r) in turn, where the level below is known.

        `sites` are their inputs. `neighbours` has a row for each group, or −1 for none.
        """

    @abstractmethod
    def paths(self, errors: Array, variates: Variates) -> PathSampler:
        """Start paths from a solution at one draw. `errors` are the level below's paths less its
        mean, at the k runs where it is uncertain, (paths, p, k)."""

    @abstractmethod
    def estimates(self) -> Estimates: ...

    @abstractmethod
    def residuals(self) -> Array:
        """Each run's error given the runs before it, in a common unit, (K, p, n)."""

    @abstractmethod
    def noise_variance(self, points: Points) -> Array:
        """The variance between repeats of a run, which broadcasts to (K, p, m)."""

    @abstractmethod
    def condition_numbers(self) -> Array:
        """Rough condition numbers of the runs' matrix, (K,)."""


@dataclass(frozen=True, eq=False)
class Solver(Caching, ABC):
    """One candidate of a level. It holds none of the user's basis functions, so it can be sent to
    another process. θ is (B, dim), and may have padding after that."""

    candidate: Candidate
    regression: Regression
    powers: Array  # each output's exponent in the likelihood, (p,)
    dof: float  # ν, which is infinite where σ² is in θ
    cross_validates: bool = False  # predictions take σ² from leave-one-out, if that is larger

    @property
    @abstractmethod
    def batch(self) -> int:
        """How many θ are best worked on at once."""

    @property
    def gradient_batch(self) -> int:
        """The `batch` for gradients, which keep several matrices for each θ."""
        return max(self.batch // 2, 1)

    @property
    @abstractmethod
    def cost(self) -> float:
        """The cost of one evaluation of the `likelihood`, in the units of `_support.costs`."""

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The likelihood of θ, with all other parameters integrated out."""

    @abstractmethod
    def coarser(self) -> "Solver | None":
        """A solver of fewer runs, whose likelihood is far cheaper and has its modes nearby."""

    def exact(self) -> "Solver | None":
        """The solver whose modes this one's draws are moved to, if there is one."""
        return None

    @abstractmethod
    def at(self, theta: Array) -> Solution: ...


@dataclass(frozen=True)
class BatchLimits:
    """How work on a level is best shared out."""

    reads_all_runs: bool = True  # the prediction at a point does
    points_per_call: int = 1  # the fewest that repay a call's overhead
    most_draws: float = np.inf  # more would add nothing to a prediction
    folds: int | None = None  # for leaving runs out, where one by one would take hours


class SolverKind:
    """How a level is solved, whatever the candidate. This one is exact, and others subclass it."""

    name: ClassVar[str] = "exact"
    remark: ClassVar[str | None] = None  # what a user should know of it
    takes_correlated_errors: ClassVar[bool] = True  # of the level below
    # Its likelihood is exact. If not, it cannot tell how the loss of one run moves the posterior.
    sees_every_run: ClassVar[bool] = True

    def laid_out(
        self, design: Design, regression: Regression, leading: Index
    ) -> tuple["SolverKind", Design]:
        """Return this kind set up for some runs, and their design. It must keep the `leading`."""
        return self, design

    def solver(self, exact: Solver) -> Solver:
        """A solver of this kind, for the candidate and regression of an exact one."""
        return exact

    def counted(self, runs: int) -> Index:
        """The runs whose density is in the likelihood."""
        return np.arange(runs)

    @property
    def workload(self) -> BatchLimits:
        return BatchLimits()

    def for_other_runs(self) -> "SolverKind":
        """This kind, without the choices that depend on which runs there are."""
        return self

    def saved(self) -> dict[str, Any]:
        """All its choices, as arrays and plain values."""
        return {"name": self.name}


EXACT = SolverKind()
