"""Writing files so that a crash or a full disk leaves the old ones whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Replace the files, but only once the new contents of all of them are on the disk. A new one
    never stands beside an old one."""
    drafts = {path: _draft(path) for path in contents}
    try:
        for path, draft in drafts.items():
            with _blaming(path), draft.open("xb") as stream:
                stream.write(contents[path])
                stream.flush()
                os.fsync(stream.fileno())
                with suppress(OSError):  # a new file, or a file system without modes
                    shutil.copymode(path, draft)
        for path in drafts:
            _check_replaceable(path)
        first, *others = drafts
        with _set_aside(others):
            _move(drafts[first], first)
        for path in others:
            _move(drafts[path], path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def check_writable(path: Path) -> None:
    """Raise now the error that `write_files` would raise after the work is done."""
    draft = _draft(path)
    with _blaming(path):
        draft.touch(exist_ok=False)
        draft.unlink()
    _check_replaceable(path)


def _check_replaceable(path: Path) -> None:
    """Windows does not let a file be renamed, even to its own name, while a program has it open."""
    if path.exists():
        _move(Path(os.path.realpath(path)), path)


def _move(source: Path, path: Path) -> None:
    with _blaming(path):
        try:
            os.replace(source, os.path.realpath(path))
        except PermissionError as error:
            why = f"{error.strerror}. If it is open in another program, close it there"
            raise PermissionError(error.errno, why) from None


@contextmanager
def _set_aside(paths: Sequence[Path]) -> Iterator[None]:
    """Take files away, and put them back if the work fails."""
    moved: dict[Path, Path] = {}
    try:
        for path in filter(Path.exists, paths):
            with _blaming(path):
                os.replace(os.path.realpath(path), aside := _draft(path))
            moved[path] = aside
        yield
    except BaseException:
        for path, aside in moved.items():
            _move(aside, path)
        raise
    for aside in moved.values():
        with suppress(OSError):
            aside.unlink()


def _draft(path: Path) -> Path:
    """A free name beside the file, or beside its target if it is a link."""
    if path.exists() and not path.is_file():
        raise OSError(errno.EISDIR, "It is a folder or a device, not a file", str(path))
    return Path(os.path.realpath(path)).with_name(f".{secrets.token_hex(8)}.part")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Errors name the file that the user asked for, not its draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
