"""Open a user's file and decode it, whichever program saved it."""

import codecs
import re
from pathlib import Path

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive, not text; a workbook must end in .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or locked Excel workbook, not text; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip, not text; unpack it",
    b"\x89HDF": "an HDF5 or NetCDF file, not text; its name must end in .h5 or .nc",
    b"CDF\x01": "a NetCDF file, not text; its name must end in .nc",
    b"CDF\x02": "a NetCDF file, not text; its name must end in .nc",
    b"PAR1": "a Parquet file, not text; save it as CSV",
    b"\x93NUMPY": "a NumPy array, not text; its name must end in .npy",
    b"MATLAB 5.0 MAT": "a MATLAB file, not text; its name must end in .mat",
    b"\x80\x04\x95": "a pickle, which is never loaded; save it as CSV",
    b"\x80\x05\x95": "a pickle, which is never loaded; save it as CSV",
}
# Invisible characters are dropped, and unusual spaces become plain ones.
_LOOKALIKES = str.maketrans(
    {"\ufeff": None, "\u200b": None, "\x1a": None, "\xa0": " ", "\u202f": " ", "\u2009": " "}
)


def format_bytes(count: float) -> str:
    """Return a size such as "1.5 GB"."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            rounded = float(f"{count / size:.3g}")
            return f"{rounded:g} {unit}"
    return f"{count:.0f} bytes"


def check_file(path: Path, max_bytes: float) -> None:
    """Raise ValueError unless `path` is a regular file of at most `max_bytes`."""
    if not path.is_file():
        raise ValueError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    size = path.stat().st_size
    if size > max_bytes:
        raise ValueError(
            f"{path}: the file has {format_bytes(size)}; the limit is {format_bytes(max_bytes)}"
        )


def read_text(path: Path, max_bytes: float) -> tuple[str, bool]:
    """Return a file's text with plain line ends and spaces, and whether its encoding is a guess.

    A file that is neither UTF-8, UTF-16 nor UTF-32 is read as Windows-1252. Digits and separators
    are the same in all legacy code pages, so a wrong guess can change only letters in names.

    Raises:
        ValueError: The file is missing, too large, or not text.
    """
    check_file(path, max_bytes)
    data = path.read_bytes()
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"{path}: this is {kind}")
    encoding = _marked_encoding(data)
    try:
        text, guessed = data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: not valid {encoding.upper()}; save the file again as UTF-8"
            ) from None
        # Five bytes have no letter in Windows-1252; their escapes keep different names different.
        text, guessed = data.decode("cp1252", errors="backslashreplace"), True
    if not text.isascii() or "\r" in text or "\x1a" in text:
        text = re.sub(r"\r+\n|[\r\x85\u2028\u2029]", "\n", text.translate(_LOOKALIKES))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: a zero byte; the file is damaged or not text")
    return text, guessed


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:1000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    return None
