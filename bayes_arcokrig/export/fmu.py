"""The C source behind FMI 2.0, with a binary for this machine if it has a compiler."""

import hashlib
import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path

from bayes_arcokrig._version import __version__
from bayes_arcokrig.errors import warn
from bayes_arcokrig.export import c_source, statement
from bayes_arcokrig.export.predictor import Predictor
from bayes_arcokrig.export.statement import rendered

_PLATFORMS = {"win32": ("win64", "dll"), "darwin": ("darwin64", "dylib")}
_INTERFACE = "fmi-interface.c"  # which no identifier can be called


def files(predictor: Predictor, path: Path) -> dict[Path, bytes]:
    name, runs = c_source.identifier(path), predictor.runs
    source, header = c_source.sources(predictor, name)
    d, names = len(runs.inputs.names), statement.variable_names(runs)
    described = zip(names[:d], statement.ranges(runs), predictor.test_points[0], strict=True)
    shared = {
        "name": name,
        "guid": uuid.UUID(bytes=hashlib.sha256(source.encode()).digest()[:16]),
        "inputs": [{"name": a, "description": b, "start": float(c)} for a, b, c in described],
    }
    sources = {f"{name}.c": source, f"{name}.h": header}
    sources[_INTERFACE] = rendered("fmu.c", **shared, outputs=len(runs.outputs))
    about = {"description": predictor.fidelity, "answers": names[d:], "version": __version__}
    members: dict[str, str | bytes] = {
        "modelDescription.xml": rendered("modelDescription.xml", **shared, **about),
        "documentation/about.txt": "\n".join([*predictor.statement, ""]),
        **{f"sources/{file}": text for file, text in sources.items()},
        **_binary(name, sources),
    }
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return {path: packed.getvalue()}


def _binary(name: str, sources: dict[str, str]) -> dict[str, bytes]:
    platform, suffix = _PLATFORMS.get(sys.platform, ("linux64", "so"))
    found = [each for each in ("cc", "gcc", "clang") if shutil.which(each)]
    compiler, cause = shlex.split(os.environ.get("CC", "")) or found[:1], "none was found"
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_bytes(text.encode())
        flags = ["-std=c99", "-O1", "-shared", "-fPIC", _INTERFACE, "-o", "built." + suffix, "-lm"]
        try:
            if compiler:
                subprocess.run([*compiler, *flags], cwd=folder, check=True, capture_output=True)
                built = Path(folder, "built." + suffix).read_bytes()
                return {f"binaries/{platform}/{name}.{suffix}": built}
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", b"").decode(errors="replace")[-300:] or str(error)
    warn(
        f"The FMU has its C source but no binary, for want of a working C compiler ({cause}). Set "
        "CC to one and export again, or build it where it will run, as `fmpy compile` does."
    )
    return {}
