"""Workbooks and stored arrays as tab-separated text, so that one reader serves all tables."""

import itertools
import math
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xlsim.core.checks import suggest, warn
from xlsim.io.header import as_text
from xlsim.io.stored import StoredArray
from xlsim.io.text import check_file, format_bytes

WORKBOOKS = (".xlsx", ".xlsm")
MAX_WORKBOOK_BYTES = 256e6  # unpacked
MAX_CELLS = 10_000_000


def workbook_text(path: Path, sheet: str | None) -> str:
    """Return a sheet, by default the only one with anything on it, with a line for each row."""
    import openpyxl

    check_file(path, MAX_WORKBOOK_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > MAX_WORKBOOK_BYTES:
            limit = format_bytes(MAX_WORKBOOK_BYTES)
            raise ValueError(f"it unpacks to {format_bytes(size)}; the limit is {limit}")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return as_text(_rows(_choose({x.title: x for x in book.worksheets}, sheet)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, LookupError, SyntaxError, OSError, EOFError) as error:
        cure = "remove any password and save it again as .xlsx or CSV"
        raise ValueError(f"{path}: not a workbook that can be read ({error}); {cure}") from None


def _choose(sheets: dict[str, Any], name: str | None) -> Any:
    if name is not None:
        if name not in sheets:
            raise ValueError(f"no sheet {name!r}; {suggest(name, sheets)}")
        return sheets[name]
    used = [title for title, x in sheets.items() if any(map(any, itertools.islice(_rows(x), 200)))]
    if len(used) != 1:
        raise ValueError(f"the sheets in use are {used}; name one with the key sheet")
    return sheets[used[0]]


def _rows(sheet: Any) -> Iterable[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    cells = 0
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > MAX_CELLS:
            raise ValueError(f"sheet {sheet.title!r} has over {MAX_CELLS:,} cells, the limit")
        yield ["" if x is None else " ".join(str(x).split()) for x in row]


def array_text(
    path: Path, variable: str | None, columns: Sequence[str], axes: Sequence[str] | None
) -> str:
    """Return an array with `columns` along one axis as a table. A third axis counts drops."""
    stored = StoredArray(path, variable, len(axes or ()))
    with stored.explained():
        if (count := math.prod(stored.shape)) > MAX_CELLS:
            raise ValueError(f"the array has {count:,} numbers; the limit is {MAX_CELLS:,}")
        axes = list(axes or _guess_axes(stored, len(columns)))
        sizes = dict(zip(axes, stored.shape, strict=False))
        is_named = len(sizes) == len(axes) == len(stored.shape) and "user" in sizes
        if not is_named or sizes.get("xyz") != len(columns) or not count:
            raise ValueError(
                f"the shape {stored.shape} does not fit axes [{', '.join(axes)}] and the "
                f"{len(columns)} columns [{', '.join(columns)}]"
            )
    if np.iscomplexobj(values := stored.read()):
        raise ValueError(f"{path}: the array is complex, so it holds no coordinates")
    if values.dtype == np.float32 and abs(values).max() > 1e5:
        warn(f"{path} is in float32, whose steps are 0.5 m at UTM coordinates; save it in float64")
    values = values.transpose([axes.index(x) for x in ("drop", "user", "xyz") if x in axes])
    rows = values.reshape(-1, len(columns)).astype(float).tolist()
    if "drop" not in axes:
        return as_text([columns, *rows])
    numbered = ([*row, index // sizes["user"]] for index, row in enumerate(rows))
    return as_text([[*columns, "drop"], *numbered])


def _guess_axes(stored: StoredArray, width: int) -> list[str]:
    """NumPy's users put the drops first, and MATLAB's put them last."""
    shape, forms = stored.shape, [["user", "xyz"], ["xyz", "user"]]
    if len(shape) == 3:
        forms = [[*x, "drop"] for x in forms] if stored.is_matlab else [["drop", *forms[0]]]
    fitting = [x for x in forms if len(x) == len(shape) and shape[x.index("xyz")] == width]
    if not fitting:
        raise ValueError(
            f"the shape {shape} is not [{', '.join(forms[0])}] with {width} coordinates; say what "
            "it holds, as in columns: [x, y] or axes: [drop, user, xyz]"
        )
    if len(fitting) > 1:
        warn(f"{stored.path}: the shape {shape} is read as [{', '.join(forms[0])}]; give axes")
    return fitting[0]
