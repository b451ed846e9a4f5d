"""Timing, memory, the tools that we compare with, and Markdown tables."""

import multiprocessing
import os
import re
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from cases import ROOT, Levels
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

import bayes_arcokrig as bac

# The options of the plain model, which has none of the default's extensions.
PLAIN: dict[str, Any] = {"kernel": bac.Candidates("matern52", "gaussian")}
_CORES = sorted(os.sched_getaffinity(0))


def timed(call: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*args, **options), time.perf_counter() - start


def fastest(*calls: Callable[[], Any], rounds: int = 5) -> np.ndarray:
    """The best time of each call, taken in turns so that a busy spell slows them all."""
    return np.min([[timed(call)[1] for call in calls] for _ in range(rounds)], axis=0)


def unit() -> float:
    """The seconds of one in-place `dpotrf` of order 1,128, at the median of a second's worth."""
    matrix = np.asfortranarray(np.eye(1128) + 0.5)
    copies = (matrix.copy(order="F") for _ in range(60))
    return float(np.median([timed(lapack.dpotrf, each, 1, 0, 1)[1] for each in copies]))


def in_units(call: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float, float]:
    """A call's result, its seconds, and those over the `unit` just before and after it."""
    before, (result, seconds) = unit(), timed(call, *args, **options)
    return result, seconds, 2 * seconds / (before + unit())


@contextmanager
def cores(count: int) -> Iterator[None]:
    """Hold this process, and those that it starts, to so many cores (Linux)."""
    usual = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _CORES[-count:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, usual)


def processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"))


def alone(call: Callable[..., Any], *args: Any) -> Any:
    """The result of a call in a new process, whose peak memory is then its own."""
    with processes(1) as pool:
        return pool.submit(_quietly, call, *args).result()


def _quietly(call: Callable[..., Any], *args: Any) -> Any:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        result = call(*args)
    print(result, flush=True)
    return result


def peak_megabytes(status: str = "") -> float:
    """The most memory that a process has held, interpreter and libraries included, from its
    `status` file, or else this one's (Linux)."""
    status = status or Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1024


@contextmanager
def checked_out(release: str) -> Iterator[Path]:
    """A folder that holds a release, which is given as one or as a git ref."""
    if Path(release, "bayes_arcokrig").is_dir():
        yield Path(release).resolve()
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", release], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def smt_model(levels: Levels) -> Any:
    """SMT's MFK with its defaults, ready to train."""
    from smt.applications.mfk import MFK

    model = MFK(theta0=[1e-2] * levels[0][0].shape[1], print_global=False)
    for t, (x, y) in enumerate(levels[:-1]):
        model.set_training_values(x, y, name=t)
    model.set_training_values(*levels[-1])
    return model


def botorch_model(levels: Levels) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """BoTorch's MultiTaskGP, trained with its defaults on inputs scaled to the unit cube.

    The result gives the top level's mean and standard deviation, with the noise that it infers.
    """
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MultiTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    torch.set_num_threads(1)
    every, top = np.vstack([x for x, _ in levels]), len(levels) - 1
    low, spread = every.min(axis=0), np.where(np.ptp(every, axis=0) > 0, np.ptp(every, axis=0), 1)

    def tasks(x: np.ndarray, t: int) -> Any:
        return torch.tensor(np.column_stack([(x - low) / spread, np.full(len(x), t)]))

    inputs = torch.cat([tasks(x, t) for t, (x, _) in enumerate(levels)])
    outputs = torch.tensor(np.concatenate([y for _, y in levels]))[:, None]
    model = MultiTaskGP(inputs, outputs, task_feature=-1)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def predict(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with torch.no_grad():
            posterior = model.posterior(tasks(x, top), observation_noise=True)
            return posterior.mean.numpy().ravel(), posterior.variance.sqrt().numpy().ravel()

    return predict


def dgpsi_model(levels: Levels) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """dgpsi's linked emulator, in which each level is a Matérn-5/2 process over the inputs and the
    level below. Inputs are scaled to the unit cube, and outputs are standardised.

    The result gives the top level's mean and standard deviation.
    """
    import dgpsi

    dgpsi.set_thread(1)
    every, layers = np.vstack([x for x, _ in levels]), list[Any]()
    low, spread = every.min(axis=0), np.where(np.ptp(every, axis=0) > 0, np.ptp(every, axis=0), 1)
    inputs, below = np.arange(every.shape[1]), dict[bytes, float]()

    def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = (x - low) / spread
        if len(layers) == 1:  # dgpsi links no fewer than two
            mean, variance = model.predict(z)
        else:
            [mean], [variance] = dgpsi.lgp(layers).predict([z, *[[z]] * (len(layers) - 1)])
        return mean.ravel(), np.sqrt(np.abs(variance.ravel()))

    for x, y in levels:
        z, link = (x - low) / spread, {}
        if layers:  # where the level below was not run, its prediction stands in
            w = np.array([below.get(row.tobytes(), np.nan) for row in x])
            w = np.where(np.isnan(w), moments(x)[0], w) if np.isnan(w).any() else w
            z, link = np.column_stack([w, z]), {"input_dim": inputs[:1], "connect": inputs + 1}
        standard = (y - y.mean()) / y.std()
        kernel = dgpsi.kernel(np.ones(z.shape[1]), name="matern2.5", scale_est=True, **link)
        (model := dgpsi.gp(z, standard[:, None], kernel)).train()
        layers.append([dgpsi.container(model.export(), inputs[:1] if layers else inputs)])
        below = {row.tobytes(): value for row, value in zip(x, standard, strict=True)}

    def predict(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = moments(x)
        return y.mean() + y.std() * mean, y.std() * sd

    return predict


def sparse_gp(x: np.ndarray, y: np.ndarray, new: np.ndarray, seconds: float) -> np.ndarray:
    """The mean and sd of GPyTorch's variational GP, with 512 learnt inducing points and a Gaussian
    kernel, after Adam has run for so long on batches of 1,024. Inputs are in the unit cube."""
    import gpytorch
    import torch
    from gpytorch import variational

    torch.manual_seed(0)
    torch.set_num_threads(1)
    inputs, outputs = torch.tensor(x), torch.tensor((y - y.mean()) / y.std())

    class Sparse(gpytorch.models.ApproximateGP):
        def __init__(self) -> None:
            values = variational.CholeskyVariationalDistribution(512)
            super().__init__(variational.VariationalStrategy(self, inputs[:512].clone(), values))
            self.centre = gpytorch.means.ConstantMean()
            smooth = gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[1])
            self.kernel = gpytorch.kernels.ScaleKernel(smooth)

        def forward(self, points: Any) -> Any:
            return gpytorch.distributions.MultivariateNormal(
                self.centre(points), self.kernel(points)
            )

    model, noise = Sparse().double(), gpytorch.likelihoods.GaussianLikelihood().double()
    bound = gpytorch.mlls.VariationalELBO(noise, model, len(y))
    adam, end = torch.optim.Adam(bound.parameters()), time.perf_counter() + seconds
    while (left := end - time.perf_counter()) > 0:
        adam.param_groups[0]["lr"] = 0.05 * left / seconds
        rows = torch.randint(len(y), (1024,))
        adam.zero_grad()
        (-bound(model(inputs[rows]), outputs[rows])).backward()
        adam.step()
    with torch.no_grad():
        found = noise.eval()(model.eval()(torch.tensor(new)))
    return np.array([y.mean() + y.std() * found.mean.numpy(), y.std() * found.stddev.numpy()])
