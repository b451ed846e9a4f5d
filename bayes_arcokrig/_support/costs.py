"""The one cost model: rough microseconds on one core, and the limits that choose by them.

The figures are fixed, and never measured, so that a seed gives the same fit on every machine.
"""

_FLOPS_RATE = 9e4  # n³ of a factorisation in a microsecond
_COPY_RATE = 1e3  # n² of the copying around it
_KERNEL_RATE = 8e3  # pairs × inputs of a kernel
_OUTPUT_RATE = 70  # runs of each further output
_DELETION_RATE = 100  # runs of leaving one input out of one output
_CELL_RATE = 50  # pairs of a calibration's measurements
_POINT = 2  # a prediction at one of their points
_CALL = 2  # Python's part in one evaluation of a batch
# A gradient is charged so much more. That leaves cheap densities to differences, whose long steps
# see through the rounding near a singular matrix, and to moves that cope with several modes.
_GRADIENT_CALL = 24
_OBJECTIVE_CALL = 60  # Python's part in one objective prior
_OBJECTIVE_WORK = 3  # factorisations that an objective prior takes for each range

# Up to so many runs, the compiled loops factorise a batch of matrices faster than LAPACK does.
MOST_IN_LANES = 320
# A job repays a thread if each of its calls of the density costs more than this.
THREADS_GRAIN = 200
# An evaluation that costs more than this repays keeping what it worked out.
SLOW = 300
# One that costs more than this repays a surrogate.
COSTLY = 1000
# So much further work hides in Python's overhead for a search's call.
FREE = 100
# A job repays being sent with this much work.
_LEAST_JOB = 1.5e4
# With no more than this, it ends soon enough for Ctrl-C.
MOST_JOB = 3e6
# This much goes on reweighting a level's draws for leave-one-out.
REWEIGHTING = 1e6


def likelihood(runs: int, inputs: int, outputs: int) -> float:
    shared = _CALL + _cholesky(runs) + runs**2 * inputs / _KERNEL_RATE
    return shared + (outputs - 1) * runs / _OUTPUT_RATE


def calibration(cells: int, points: int) -> float:
    return _POINT * points + _cholesky(cells) + cells**2 / _CELL_RATE


def job_count(work: float, most: int) -> int:
    """Into how many jobs so much work is best split."""
    return int(min(max(work / _LEAST_JOB, 1), most))


def gradient(work: float) -> float:
    """Of one whose arithmetic costs `work`."""
    return _GRADIENT_CALL + work


def objective_prior(runs: int, inputs: int) -> float:
    return _OBJECTIVE_CALL + (1 + _OBJECTIVE_WORK * inputs) * _cholesky(runs)


def most_slopes(work: float) -> int:
    """How many a surrogate can take in for so much work, and in 250 MB."""
    return int(min((work * _FLOPS_RATE / 3) ** (1 / 3), 5000))


def deletion(runs: int, outputs: int) -> float:
    """Of one input at one draw."""
    return outputs * (1 + runs / _DELETION_RATE)


def _cholesky(n: int) -> float:
    return n**3 / _FLOPS_RATE + n**2 / _COPY_RATE
