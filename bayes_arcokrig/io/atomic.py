"""Writing files so that a crash or a full disk leaves the old ones whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Replace the files, but only once the new contents of all of them are on the disk."""
    drafts = {path: _draft(path) for path in contents}
    try:
        for path, draft in drafts.items():
            with _blaming(path), draft.open("xb") as stream:
                stream.write(contents[path])
                stream.flush()
                os.fsync(stream.fileno())
                with suppress(OSError):  # a new file, or a file system without modes
                    shutil.copymode(path, draft)
        for path, draft in drafts.items():
            with _blaming(path):
                draft.replace(os.path.realpath(path))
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
