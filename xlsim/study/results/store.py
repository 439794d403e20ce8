"""Per-drop results on disk: chunks/BLOCK/START-STOP.npz, each complete or not there.

A series is one scheme under one set of settings. A block holds the series that were computed
together, by the same code; run.json lists them in the order of the chunks' scheme axis.
"""

import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from xlsim.study.results.files import atomic
from xlsim.study.run.chunks import Arrays
from xlsim.study.run.plan import Job, Plan


class Store:
    """The chunks of a folder, as they are when this is made."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.folder, self.blocks = folder, record.setdefault("blocks", {})
        self.pieces: dict[str, list[tuple[range, str, int]]] = defaultdict(list)
        for block, entry in self.blocks.items():
            for path in (folder / "chunks" / block).glob("*.npz"):
                if found := re.fullmatch(r"(\d{9})-(\d{9})", path.stem):
                    for column, series in enumerate(entry["series"]):
                        self.pieces[series].append(
                            (range(*map(int, found.groups())), block, column)
                        )
        for pieces in self.pieces.values():
            pieces.sort(key=lambda piece: piece[0].start)

    def path(self, block: str, drops: range) -> Path:
        return self.folder / "chunks" / block / f"{drops.start:09d}-{drops.stop:09d}.npz"

    def write(self, block: str, drops: range, arrays: Arrays) -> None:
        with atomic(self.path(block, drops)) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def missing(self, series: str, trials: int, start: int = 0) -> tuple[range, ...]:
        """Return the gaps in a series from drop `start` up to `trials`."""
        gaps = []
        for drops in [*(piece[0] for piece in self.pieces[series]), range(trials, trials)]:
            gaps.append(range(start, min(drops.start, trials)))
            start = max(start, drops.stop)
        return tuple(gap for gap in gaps if gap)

    def jobs(self, plan: Plan) -> list[Job]:
        """Return what a study lacks. A series that several points share is computed for one."""
        jobs, planned = [], defaultdict[str, int](int)
        for point in plan.points:
            by_gaps = defaultdict(list)
            for name, series in point.series.items():
                by_gaps[self.missing(series, point.trials, planned[series])].append(name)
                planned[series] = max(planned[series], point.trials)
            jobs += [Job(point, names, gaps) for gaps, names in by_gaps.items() if gaps]
        return jobs

    def discard_damaged(self) -> Iterator[Path]:
        """Delete, and yield, the chunks that fail their checksum, as after a broken copy."""
        for path in sorted(self.folder.glob("chunks/*/[0-9]*.npz")):
            try:
                with zipfile.ZipFile(path) as archive:
                    is_whole = archive.testzip() is None
            except (zipfile.BadZipFile, EOFError):
                is_whole = False
            if not is_whole:
                path.unlink()
                yield path

    def read(
        self, series: list[str], trials: int, names: Collection[str] | None = None
    ) -> Iterator[tuple[range, list[int], Arrays]]:
        """Yield some drops, the places of some of `series`, and their arrays `[drop, scheme, ...]`.

        Each chunk is opened once, and a series meets its drops in order.
        """
        parts = defaultdict(list)
        for place, name in enumerate(series):
            end = 0
            for drops, block, column in self.pieces[name]:
                # Chunks overlap only if two folders were merged; a drop still counts once.
                if used := range(max(drops.start, end), min(drops.stop, trials)):
                    parts[used, drops, block].append((place, column))
                    end = used.stop
        for used, drops, block in sorted(parts, key=lambda part: part[0].start):
            places, columns = map(list, zip(*parts[used, drops, block], strict=True))
            rows = slice(used.start - drops.start, used.stop - drops.start)
            path = self.path(block, drops)
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as chunk:
                    # NumPy 2.0 and 2.1 stored an argument of release 0.1.0 as an array.
                    wanted = [x for x in chunk.files if x in (names or [x]) and x != "allow_pickle"]
                    arrays = {name: chunk[name][rows] for name in wanted}
            except (zipfile.BadZipFile, ValueError, EOFError) as error:
                raise ValueError(f"{path} is damaged ({error}); run again to replace it") from None
            yield (
                used,
                places,
                {k: x if k == "positions" else x[:, columns] for k, x in arrays.items()},
            )
