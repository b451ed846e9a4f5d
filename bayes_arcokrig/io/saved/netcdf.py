"""The container of a saved fit: netCDF-4 with a format version and a checksum."""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bayes_arcokrig._version import __version__
from bayes_arcokrig.errors import DataError

FORMAT, VERSION = "bayes-arcokrig fit", 4
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def pack(fit: xr.Dataset, posterior: xr.Dataset) -> bytes:
    """The file's bytes. It is built in memory, because HDF5 does not survive a full disk well."""
    buffer = io.BytesIO()
    checksum = _checksum({str(name): variable.values for name, variable in fit.items()})
    with h5netcdf.File(buffer, "w") as file:
        texts = {"format": FORMAT, "package_version": __version__, "sha256": checksum}
        texts["variables"] = " ".join(map(str, fit))
        file.attrs.update({name: np.bytes_(text) for name, text in texts.items()})
        file.attrs["format_version"] = np.int32(VERSION)
        _write_group(file.create_group("posterior"), posterior)
        _write_group(file.create_group("fit"), fit)
    return buffer.getvalue()


def unpack(path: Path) -> tuple[int, dict[str, Any]]:
    """The format version, and the arrays of the group `fit`, exactly as they were written."""
    content = path.read_bytes()
    foreign = DataError(f"{path} is not a saved fit. Give a file written by fit.save, or a fit.nc.")
    damaged = DataError(
        f"{path} is damaged or cut short ({len(content)} bytes). Copy it again from its source, "
        "or fit again."
    )
    if not content.startswith(_SIGNATURE):
        raise damaged if _SIGNATURE.startswith(content) else foreign
    # Plain h5py reads no more than the arrays. Dimensions and labels live in a heap that has no
    # checksum, and HDF5 can loop for ever in a damaged one.
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            if "format" not in file.attrs or _text(file.attrs["format"]) != FORMAT:
                raise foreign
            if (version := int(np.ravel(file.attrs["format_version"])[0])) > VERSION:
                raise DataError(
                    f"{path} has format version {version}, and this release ({__version__}) reads "
                    f"up to {VERSION}. Upgrade bayes-arcokrig to open it."
                )
            group, checksum = file["fit"], _text(file.attrs["sha256"])
            # By name, because HDF5 1.14 aborts the process if it lists a damaged group.
            arrays = {name: group[name][()] for name in _text(file.attrs["variables"]).split()}
    except DataError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError) as error:
        raise damaged from error
    if _checksum(arrays) != checksum:
        raise damaged
    return version, arrays


def _write_group(group: Any, dataset: xr.Dataset) -> None:
    group.dimensions = dict(dataset.sizes)
    for name, variable in dataset.variables.items():
        values, dims = variable.values, variable.dims
        if values.dtype.kind in "OUT":
            # HDF5 text is UTF-8 and ends at a NUL. The exact names are in the description.
            labels = [v.replace("\0", " ").encode(errors="replace").decode() for v in values]
            group.create_variable(name, dims, h5py.string_dtype(), np.array(labels, object))
        else:
            squeeze = {"compression": "gzip", "compression_opts": 1} if values.size > 500 else {}
            group.create_variable(name, dims, data=values, **squeeze)


def _checksum(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, values in sorted(arrays.items()):
        digest.update(f"{name}:{','.join(map(str, values.shape))}:".encode())
        digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
