"""Where and how chunks are run. None of it changes the numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Execution:
    """The command line's --workers, --scheduler, --memory (bytes), --batch-size and --dry-run."""

    workers: int | None = None
    scheduler: str | None = None
    memory: float | None = None
    batch_size: int | None = None
    dry_run: bool = False
