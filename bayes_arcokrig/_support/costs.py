"""The one cost model: rough microseconds on one core, and the limits that choose by them.

The figures are fixed, and never measured, so that a seed gives the same fit on every machine.
"""

# What is done in a microsecond:
_FLOPS_RATE = 9e4  # n³ of a factorisation
_COPY_RATE = 1e3  # n² of the copying around it
_KERNEL_RATE = 8e3  # pairs × inputs of a compiled kernel
_NUMPY_RATE = 70  # elements of a short chain of NumPy operations

_ROW_US = 2  # the least cost of one row of a batch
CALL_OVERHEAD_US = 80  # Python's part in a call of a density
# This surcharge on a gradient leaves cheap densities to differences, whose long steps see through
# the rounding near a singular matrix.
_GRADIENT_SURCHARGE_US = 24

# Up to this many runs, the compiled loops factorise a batch of matrices faster than LAPACK does.
MOST_IN_LANES = 320
_LANES = 8  # they take this many θ at once, however few there are
# A call of a density that costs more repays a thread, and one evaluation keeping its by-products.
SLOW_US = 250
COSTLY_US = 1000  # an evaluation that costs more repays a surrogate
_MIN_JOB_US = 1.5e4  # a job that costs less is not worth sending
MAX_JOB_US = 3e6  # one that costs more would keep Ctrl-C waiting
REWEIGHTING = 1e6  # is spent on reweighting a level's draws for leave-one-out


def likelihood(runs: int, inputs: int, outputs: int) -> float:
    shared = _ROW_US + _cholesky(runs) + runs**2 * inputs / _KERNEL_RATE
    return shared + (outputs - 1) * runs / _NUMPY_RATE


def gradient(work: float) -> float:
    """A gradient whose arithmetic costs `work`."""
    return _GRADIENT_SURCHARGE_US + work


def general_gradient(work: float) -> float:
    """The same in NumPy, for a density whose values the compiled loops give three times as fast."""
    return 3 * (2 * CALL_OVERHEAD_US + work)


def repays_lanes(rows: int, runs: int) -> bool:
    """Whether the compiled loops are faster than NumPy for the gradients of a few θ. Each lane is
    over twice as fast as LAPACK, and is spared Python's overhead."""
    one = _cholesky(runs)
    return rows * (one + CALL_OVERHEAD_US) > _LANES * one / 2


def objective_prior(runs: int, inputs: int) -> float:
    """Each range takes a product of matrices, which is three factorisations' work."""
    return CALL_OVERHEAD_US + (1 + 3 * inputs) * _cholesky(runs)


def deletion(runs: int, outputs: int) -> float:
    """Leaving out one input at one draw."""
    return outputs * (1 + runs / _NUMPY_RATE)


def calibration(cells: int, points: int) -> float:
    return _ROW_US * points + _cholesky(cells) + cells**2 / _NUMPY_RATE


def job_count(work: float, most: int) -> int:
    """Into how many jobs the work is best split."""
    return int(min(max(work / _MIN_JOB_US, 1), most))


def most_slopes(work: float) -> int:
    """How many slopes a surrogate can take in for this work, and in 250 MB."""
    return int(min((work * _FLOPS_RATE / 3) ** (1 / 3), 5000))


def _cholesky(n: int) -> float:
    return n**3 / _FLOPS_RATE + n**2 / _COPY_RATE
