"""Per-drop results on disk: chunks/POINT/START-STOP.npz, each complete or not there."""

import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from xlsim.study.files import atomic

Arrays = dict[str, np.ndarray]


def chunk_path(folder: Path, point: int, drops: range) -> Path:
    """Return where some drops of a point are stored."""
    return folder / "chunks" / f"{point:04d}" / f"{drops.start:09d}-{drops.stop:09d}.npz"


def write(folder: Path, point: int, drops: range, arrays: Arrays) -> None:
    """Store a chunk."""
    with atomic(chunk_path(folder, point, drops)) as file:
        np.savez(file, allow_pickle=False, **arrays)


def stored(folder: Path, point: int) -> list[range]:
    """Return the drops of each of a point's chunks, in order."""
    paths = chunk_path(folder, point, range(0)).parent.glob("*.npz")
    found = (re.fullmatch(r"(\d{9})-(\d{9})", path.stem) for path in sorted(paths))
    return [range(int(match[1]), int(match[2])) for match in found if match]


def missing(folder: Path, point: int, trials: int) -> list[range]:
    """Return the gaps among a point's first `trials` drops."""
    gaps, start = [], 0
    for drops in [*stored(folder, point), range(trials, trials)]:
        gaps.append(range(start, min(drops.start, trials)))
        start = max(start, drops.stop)
    return [gap for gap in gaps if gap]


def discard_damaged(folder: Path, point: int) -> Iterator[Path]:
    """Delete, and yield, the chunks that fail their checksum, as after a broken copy."""
    for drops in stored(folder, point):
        path = chunk_path(folder, point, drops)
        try:
            with zipfile.ZipFile(path) as archive:
                is_whole = archive.testzip() is None
        except (zipfile.BadZipFile, EOFError):
            is_whole = False
        if not is_whole:
            path.unlink()
            yield path


def read(
    folder: Path, point: int, trials: int, names: Collection[str] | None = None
) -> Iterator[tuple[range, Arrays]]:
    """Yield the drops and the arrays, drop axis first, of each chunk up to drop number `trials`."""
    end = 0
    for drops in stored(folder, point):
        path = chunk_path(folder, point, drops)
        # Chunks overlap only if two folders were merged; a drop still counts once.
        used = range(max(drops.start, end), min(drops.stop, trials))
        if not used:
            continue
        rows, end = slice(used.start - drops.start, used.stop - drops.start), used.stop
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as chunk:
                arrays = {n: chunk[n][rows] for n in chunk.files if names is None or n in names}
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise ValueError(f"{path} is damaged ({error}); run again to replace it") from None
        yield used, arrays
