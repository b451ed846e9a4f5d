"""How fast an export is, beside egobox and `predict`, and how faithful on the suites."""

import ctypes
import subprocess
import tempfile
import time
from dataclasses import astuple
from pathlib import Path

import numpy as np
import onnxruntime
import peers
from cases import suite
from markdown_table import table
from workload import Size, Workload

import bayes_arcokrig as bac

_LOOP = """#include "model.c"
void loop(const double *x, long count, double *mean, double *lower, double *upper)
{ for (long k = 0; k < count; k++) model_predict(x + k * INPUTS, mean, lower, upper); }
"""
_SUITES = ("cases", "cases_not_nested", "cases_real", "cases_hard", "cases_kinds")


def _least(call, rounds=3):
    """CPU seconds."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def _in_c(path, x):
    """The seconds of a mean, and of a mean with its interval."""
    path.with_name("loop.c").write_text(_LOOP)
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", f"-DINPUTS={x.shape[1]}"]
    subprocess.run(["gcc", *flags, "loop.c", "-o", "loop.so", "-lm"], cwd=path.parent, check=True)
    loop, out = ctypes.CDLL(path.with_name("loop.so")).loop, np.empty((3, 1))
    loop.argtypes = [ctypes.c_void_p, ctypes.c_long, *[ctypes.c_void_p] * 3]
    mean, *ends = (each.ctypes.data for each in out)
    return [
        _least(lambda own=own: loop(x.ctypes.data, len(x), mean, *own)) / len(x)
        for own in ([None, None], ends)
    ]


def _row(name, size, options):
    with tempfile.TemporaryDirectory() as folder:
        work, path = Workload(size, Path(folder)), Path(folder, "model.c")
        fits, x = [], work.x
        fitting = _least(lambda: fits.append(bac.fit(work.levels, seed=0, **options)))
        fit, unused = fits[0], iter(fits)
        exporting = _least(lambda: next(unused).export(path))
        others = [
            _least(lambda to=suffix: fit.export(path.with_suffix(to)), rounds=2) / fitting
            for suffix in (".onnx", ".xlsx")
        ]
        mean, interval = _in_c(path, x)
        python = _least(lambda: [fit.predict(each[None]).mean for each in x]) / len(x)
        peer = peers.PeerFit(peers.Egobox, work)
        egobox = _least(lambda: [peer.predict(each[None]).mean for each in x]) / len(x)
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(path.with_suffix(".onnx"), settings)
        onnx = _least(lambda: session.run(None, {"x": x}))
        intervals = _least(lambda: fit.predict(x).interval())
        return [
            name,
            " / ".join(f"{each:.1f}" for each in (exporting / fitting, *others)),
            f"{path.stat().st_size / 1e6:.2f}",
            f"{mean * 1e6:.1f}",
            f"{mean / egobox:.2f}",
            f"{mean / python:.3f}",
            f"{interval * len(x) / intervals:.1f}",
            f"{onnx / intervals:.1f}",
        ]


def export_speed(_: Path) -> str:
    header = ["80 + 30 runs", "Export over fit: C / ONNX / sheet", "C file, MB", "C mean, µs"]
    header += ["Over egobox's", "Over Python's", "C intervals over Python's batch", "ONNX's"]
    rows = [
        _row(name, Size((80, 30), inputs=inputs, is_nested=nested), options)
        for name, inputs, nested, options in [
            ("4 inputs", 4, True, {}),
            ("8 inputs", 8, True, {}),
            ("8 inputs, Matérn-5/2", 8, True, {"kernel": "matern52"}),
            ("4 inputs, not nested", 4, False, {}),
        ]
    ]
    return table(header, rows)


def export_fidelity(_: Path) -> str:
    rows = []
    for name in _SUITES:
        found = []
        for case in suite(name):
            fit = bac.fit(case.levels, seed=0, progress=False)
            with tempfile.TemporaryDirectory() as folder:
                found.append(fit.export(Path(folder, "model.c")))
        if found:
            mean, width, end = np.array([*map(astuple, found)]).max(axis=0)
            met = f"{sum(each.excess <= 1 for each in found)} of {len(found)}"
            rows.append([f"`{name}`", met, f"{mean:.1%}", f"{width:.2f}", f"{end:.0%}"])
    return table(["Suite", "Within the aim", "Worst mean", "Worst width", "Worst end"], rows)
