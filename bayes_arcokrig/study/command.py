"""`Command`: a code that is a program."""

import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

from filelock import FileLock

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.study.outcomes import LOG_LINES, MachineFault, RunFailed, as_result
from bayes_arcokrig.study.printouts import read_result
from bayes_arcokrig.study.programs import STDERR, STDOUT, run_program

_PLACEHOLDER = re.compile(r"\{\{ *([^{}\n]+?) *\}\}")
_SCRIPTS = {".py", ".sh", ".ps1", ".jl", ".m", ".r", ".jar", ".pl", ".js", ".tcl"}
_LOCK, _DONE = ".lock", ".done"
_AS_BYTES = ("utf-8", "surrogateescape")  # keeps a template's bytes, whatever their encoding


class Command:
    r"""A program as a code for `study`. It runs in the run's own folder, with no shell.

    Parameters
    ----------
    args
        The program and its arguments. ``{{name}}`` stands for an input. A program or script is
        found from the current folder, and any other file of that folder that is named is copied.
    templates
        Files or folders to copy for each run, with each ``{{name}}`` filled in.
    outputs
        A mapping from names to regular expressions with one group, whose last match counts.
        Without it, the text must be a number, a JSON object, a table with one row of outputs, or
        a curve or field for `read_field`. One name picks the column or array of its values.
    result
        The file that the program writes its result to. By default it is standard output.
    timeout
        In seconds. The program and its children are then ended, and the run has failed.

    Examples
    --------
    >>> import sys
    >>> args = [sys.executable, "-c", "print('area =', {{side}} ** 2)"]
    >>> Command(args, outputs={"area": r"area = (\S+)"})({"side": 3})
    {'area': 9.0}
    """

    def __init__(
        self,
        args: Sequence[Any],
        *,
        templates: Any = (),
        outputs: Mapping[str, str] | str | None = None,
        result: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
    ) -> None:
        if isinstance(args, str | os.PathLike) or not len(args):
            raise DataError(f"List the program and its arguments, as in ['./a', 'b'], not {args!r}")
        if not (timeout is None or (isinstance(timeout, int | float) and timeout > 0)):
            raise DataError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self._result, self._timeout = os.fspath(result or STDOUT), timeout
        if not _is_inside(Path(self._result)):
            raise DataError(f"result is {result}, which all runs would share. Give a file's name.")
        self._outputs: Any = outputs or {}
        if isinstance(outputs, Mapping):
            self._outputs = {name: _compiled(name, each) for name, each in outputs.items()}
        given = [str(each) for each in args]
        self._files = _files_of([templates] if isinstance(templates, str | Path) else templates)
        contents = {name: path.read_bytes() for name, path in self._files.items()}
        if b"{{" not in contents.get(Path(self._result), b"{{"):  # left by a run made by hand
            del contents[Path(self._result)]
        self._texts = {name: v.decode(*_AS_BYTES) for name, v in contents.items() if 0 not in v}
        self._args = [self._program(given[0]), *map(self._argument, given[1:])]
        digests = {name.as_posix(): _digest(v.splitlines()) for name, v in self._texts.items()}
        # What must not change in the course of a study.
        self._about = {
            "args": given,
            "result": self._result,
            "outputs": outputs,
            "templates": digests,
        }

    def _program(self, name: str) -> str:
        if Path(name) in self._files or _PLACEHOLDER.search(name):
            return name
        if found := shutil.which(name) or shutil.which(os.path.abspath(name)):
            return os.path.abspath(found)
        if name in ("python", "python3"):  # systems differ in which of the two they have
            return sys.executable
        why = "is not executable" if os.path.isfile(name) else f"is not on PATH or in {Path.cwd()}"
        raise DataError(f"The program {name!r} {why}. Check it, or put its interpreter first.")

    def _argument(self, text: str) -> str:
        path = Path(text)
        if not os.path.isfile(text) or path in self._files or path == Path(self._result):
            return text
        is_program = path.suffix.lower() in _SCRIPTS or shutil.which(path.absolute())
        if is_program or not _is_inside(path):
            return os.path.abspath(text)
        self._files[path] = path.absolute()
        return text

    def _placeholders(self) -> dict[str, str]:
        """The names that they hold, each with a place where it stands."""
        texts = {"the command": "\n".join(self._args)} | {str(k): v for k, v in self._texts.items()}
        return {name: at for at, text in texts.items() for name in _PLACEHOLDER.findall(text)}

    def __call__(self, inputs: Mapping[str, Any]) -> Any:
        """Make one run in a temporary folder, as a trial."""
        with tempfile.TemporaryDirectory() as folder:
            return self._run(inputs, Path(folder))

    def _run(self, inputs: Mapping[str, Any], folder: Path, stop: Event | None = None) -> Any:
        def filled(text: str) -> str:
            return _PLACEHOLDER.sub(lambda found: str(inputs[found[1]]), text)

        args, texts = [*map(filled, self._args)], {k: filled(v) for k, v in self._texts.items()}
        args[0] = str(folder / args[0]) if Path(args[0]) in self._files else args[0]
        done, digest = folder / _DONE, _digest([args, list(texts.values())])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # A cluster may still be making this run for a study that was killed.
            with FileLock(folder / _LOCK):
                with suppress(RunFailed, FileNotFoundError):
                    if done.read_text() == digest:
                        return self._read(folder)
                self._prepare(folder, texts)
                try:
                    run_program(args, folder, self._timeout, stop or Event())
                finally:  # a full disk makes a program fail, or cuts its output short
                    with tempfile.TemporaryFile(dir=folder) as probe:
                        probe.write(bytes(2**16))
                done.write_text(digest)
                return self._read(folder)
        except RunFailed as failure:
            failure.add_note(_end_of_logs(folder))
            raise
        except OSError as error:
            raise MachineFault(error.errno, error.strerror, error.filename or str(folder)) from None

    def _prepare(self, folder: Path, texts: Mapping[Path, str]) -> None:
        """Leave nothing of an earlier attempt that could pass for a result."""
        for old in set(folder.iterdir()) - {folder / _LOCK}:
            shutil.rmtree(old) if old.is_dir() and not old.is_symlink() else old.unlink()
        for name, source in self._files.items():
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            if name in texts:
                path.write_bytes(texts[name].encode(*_AS_BYTES))
            elif name != Path(self._result):
                shutil.copyfile(source, path)
            if os.access(source, os.X_OK) and path.exists():
                path.chmod(0o755)

    def _read(self, folder: Path) -> Any:
        return as_result(read_result(folder / self._result, self._outputs))

    def __repr__(self) -> str:
        return f"Command({self._about['args']})"


def _is_inside(path: Path) -> bool:
    return not path.anchor and ".." not in path.parts


def _files_of(templates: Sequence[Any]) -> dict[Path, Path]:
    """Each file by its place in a run's folder."""
    files = {}
    for path in map(Path, templates):
        if not path.exists():
            raise DataError(f"The template {path.absolute()} does not exist. Check its path.")
        place = path if _is_inside(path) else Path(path.name)
        for each in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
            files[place / each.relative_to(path)] = each.absolute()
    return files


def _compiled(name: str, pattern: str) -> re.Pattern[str]:
    try:
        if (compiled := re.compile(pattern, re.MULTILINE)).groups == 1:
            return compiled
        why = f"has {compiled.groups} groups"
    except (re.error, TypeError) as error:
        why = f"is no regular expression ({error})"
    raise DataError(
        f"The pattern of the output {name!r} {why}. Put one pair of parentheses around the number, "
        r"as in 'stress = (\S+)', and a backslash before any that the program prints."
    )


def _digest(texts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:16]


def _end_of_logs(folder: Path) -> str:
    parts = []
    for path in filter(Path.exists, [folder / STDOUT, folder / STDERR]):
        if lines := path.read_bytes()[-4000:].decode(errors="replace").splitlines():
            parts += [f"--- {path} ---", *lines[-LOG_LINES:]]
    return "\n".join(parts) or f"It printed nothing, in {folder}."
