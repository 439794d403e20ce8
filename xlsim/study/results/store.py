"""Per-drop results on disk: chunks/BLOCK/START-STOP.npz, each complete or not there.

A series is one scheme under one set of settings. A block holds the series that were computed
together, by the same code; run.json lists them in the order of the chunks' scheme axis.
"""

import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xlsim.study.results.files import atomic
from xlsim.study.results.variables import Arrays, select, updated
from xlsim.study.run.plan import Job, Plan


class StoredPiece(NamedTuple):
    """Where some drops of a series are: in which block, and where on its scheme axis."""

    drops: range
    block: str
    column: int


class LoadedPiece(NamedTuple):
    """Arrays `[drop, scheme, ...]`. `schemes` says which of the series asked for they hold."""

    drops: range
    schemes: list[int]
    arrays: Arrays


class Store:
    """The chunks of a folder, as they are when this is made.

    Attributes:
        pieces: For each series, its pieces in the order of their drops.
    """

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.folder = folder
        self.blocks = record.setdefault("blocks", {})
        self.pieces: dict[str, list[StoredPiece]] = defaultdict(list)
        for block, entry in self.blocks.items():
            for drops in self._stored_drops(block):
                for column, series in enumerate(entry["series"]):
                    self.pieces[series].append(StoredPiece(drops, block, column))
        for pieces in self.pieces.values():
            pieces.sort(key=lambda piece: piece.drops.start)

    def path(self, block: str, drops: range) -> Path:
        return self.folder / "chunks" / block / f"{drops.start:09d}-{drops.stop:09d}.npz"

    def write(self, block: str, drops: range, arrays: Arrays) -> None:
        with atomic(self.path(block, drops)) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def missing(self, series: str, trials: int, start: int = 0) -> tuple[range, ...]:
        """Return the gaps in a series from drop `start` up to `trials`."""
        gaps = []
        for piece in self.pieces[series]:
            gaps.append(range(start, min(piece.drops.start, trials)))
            start = max(start, piece.drops.stop)
        gaps.append(range(start, trials))
        return tuple(gap for gap in gaps if gap)

    def jobs(self, plan: Plan) -> list[Job]:
        """Return what a study lacks. A series that several points share is computed for one."""
        jobs = []
        planned_up_to: dict[str, int] = defaultdict(int)
        for point in plan.points:
            by_gaps = defaultdict(list)
            for name, series in point.series.items():
                by_gaps[self.missing(series, point.trials, planned_up_to[series])].append(name)
                planned_up_to[series] = max(planned_up_to[series], point.trials)
            jobs += [Job(point, names, gaps) for gaps, names in by_gaps.items() if gaps]
        return jobs

    def read(
        self, series: list[str], trials: int, names: Collection[str] | None = None, start: int = 0
    ) -> Iterator[LoadedPiece]:
        """Yield some series from drop `start` up to `trials`: all variables, or `names`.

        Each chunk is opened once, and a series meets its drops in order.
        """
        # For the drops that are used of a chunk: the column there of each series, by its place.
        wanted: dict[tuple[range, range, str], dict[int, int]] = defaultdict(dict)
        for place, name in enumerate(series):
            end = start
            for drops, block, column in self.pieces[name]:
                # Chunks overlap only if two folders were merged; a drop still counts once.
                if used := range(max(drops.start, end), min(drops.stop, trials)):
                    wanted[used, drops, block][place] = column
                    end = used.stop
        for used, drops, block in sorted(wanted, key=lambda key: key[0].start):
            columns = wanted[used, drops, block]
            rows = slice(used.start - drops.start, used.stop - drops.start)
            arrays = select(_load(self.path(block, drops), names), rows, list(columns.values()))
            yield LoadedPiece(used, list(columns), updated(arrays))

    def _stored_drops(self, block: str) -> Iterator[range]:
        for path in (self.folder / "chunks" / block).glob("*.npz"):
            if found := re.fullmatch(r"(?P<start>\d{9})-(?P<stop>\d{9})", path.stem):
                yield range(int(found["start"]), int(found["stop"]))


def discard_damaged(folder: Path) -> Iterator[Path]:
    """Delete, and yield, the chunks that fail their checksum, as after a broken copy."""
    for path in sorted(folder.glob("chunks/*/[0-9]*.npz")):
        try:
            with zipfile.ZipFile(path) as archive:
                is_whole = archive.testzip() is None
        except (zipfile.BadZipFile, EOFError):
            is_whole = False
        if not is_whole:
            path.unlink()
            yield path


def _load(path: Path, names: Collection[str] | None) -> Arrays:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as chunk:
            # NumPy 2.0 and 2.1 stored an argument of release 0.1.0 as an array.
            stored = [name for name in chunk.files if name != "allow_pickle"]
            return {name: chunk[name] for name in stored if names is None or name in names}
    except (zipfile.BadZipFile, ValueError, EOFError) as error:
        raise ValueError(f"{path} is damaged ({error}); run again to replace it") from None
