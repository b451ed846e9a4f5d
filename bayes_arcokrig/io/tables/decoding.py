"""From a file's bytes to text, or to an error that says what kind of file it is."""

import codecs
import gzip
import io
import math
import re
import zlib
from pathlib import Path

import charset_normalizer
import pandas as pd

from bayes_arcokrig.errors import DataError, warn

_UNICODE = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
_IN_A_TABLE = re.compile(r"[0-9\n\r]|^$")
_ARRAYS = "Save its runs as CSV, or load them with {} and pass the arrays to `fit` in Python."
# By the bytes that a file starts with.
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV.",
    rb"\x93NUMPY": f"a NumPy array (.npy). {_ARRAYS.format('numpy.load')}",
    rb"PK\x03\x04.{26}[^\0]*\.npy": f"a NumPy archive (.npz). {_ARRAYS.format('numpy.load')}",
    rb"MATLAB 5\.0 MAT": f"a MATLAB file (.mat). {_ARRAYS.format('scipy.io.loadmat')}",
    rb"MATLAB 7\.3 MAT": f"a MATLAB 7.3 file (.mat). {_ARRAYS.format('h5py')}",
    rb"\x89HDF|CDF[\x01\x02]": f"an HDF5 or netCDF file. {_ARRAYS.format('h5py or xarray')}",
    rb"#!TDV|#!SZPLT": "a binary Tecplot file. Write it from Tecplot as ASCII.",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "a compressed archive. Unpack it first.",
}


def unpacked(path: Path) -> bytes:
    """A file's bytes, with gzip undone and Parquet written out as CSV."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Check the path.") from error
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        if data.startswith(b"PAR1\x15"):
            return pd.read_parquet(io.BytesIO(data)).to_csv().encode()
    except ImportError:
        raise DataError(f"{path} is a Parquet file. To read it, `pip install pyarrow`.") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise DataError(f"{path} is damaged ({error}). Check that it was saved in full.") from error
    for start, kind in _NOT_READ.items():
        if re.match(start, data, re.DOTALL):
            raise DataError(f"{path} is {kind}")
    return data


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Text in Unicode, or else in `encoding`, which by default is Windows-1252."""
    try:
        legacy = codecs.lookup(encoding or "cp1252").name
    except LookupError:
        raise DataError(
            f"The encoding {encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1251'."
        ) from None
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=[*_UNICODE, legacy], threshold=math.inf, preemptive_behaviour=False
    )
    # The library's own ranking is made for prose, and prefers "Ïƒ" to "σ". But a table has digits
    # or line breaks, and bytes are seldom valid as multi-byte characters by chance.
    readings = [each for match in matches for each in (match, *match.submatch)]
    tables = [each for each in readings if "\0" not in str(each) and _IN_A_TABLE.search(str(each))]
    if not tables:
        raise DataError(
            f"{path} is not text in Unicode or {encoding or 'Windows-1252'}. If it is a "
            "binary file, export it as CSV or .xlsx. If it is text, set the encoding option "
            "(--encoding), for example to 'cp1251' or 'shift_jis'."
        )
    best = min(tables, key=lambda each: len(str(each)))
    text = str(best).lstrip("\ufeff").rstrip("\x1a")
    # Western words have the odd accent; other alphabets come out as nothing but accents.
    if not encoding and best.encoding == legacy and (odd := re.search(r"[^\0-\x7f\xa0]{3,}", text)):
        warn(
            f"{path} is not UTF-8 and was read as Windows-1252, which gives {odd[0]!r}. "
            "If that is garbled, save it as UTF-8, or set a table's encoding option (--encoding)."
        )
    return text
