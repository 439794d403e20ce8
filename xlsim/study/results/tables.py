"""Tables as CSV and in the terminal."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from xlsim.study.results.files import atomic

MAX_SHOWN_ROWS = 60

# A spreadsheet would run such a cell as a formula. An apostrophe in front keeps it text.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Write a table, or the parts of a long one, atomically and safely for spreadsheets."""
    with atomic(path) as file:
        for index, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            safe = _map_text(part, lambda cell: f"'{cell}" if _FORMULA.match(cell) else cell)
            text = safe.to_csv(index=False, header=index == 0, lineterminator="\n")
            # Excel needs the byte-order mark to see UTF-8, and ASCII is better off without it.
            file.write(text.encode("utf-8-sig" if index == 0 and not text.isascii() else "utf-8"))


def read_csv(path: Path) -> pd.DataFrame:
    """Read what `write_csv` wrote. A scheme called 1 or NA is still text."""
    table = pd.read_csv(
        path,
        dtype={"scheme": str},
        keep_default_na=False,
        na_values=[""],
    )
    return _map_text(table, lambda cell: cell.removeprefix("'") if _FORMULA.match(cell) else cell)


def _map_text(table: pd.DataFrame, change: Any) -> pd.DataFrame:
    table = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(lambda x: change(x) if isinstance(x, str) else x)
    return table


def show(table: pd.DataFrame) -> None:
    """Print a table, without its middle if it is long."""
    print(table.to_string(index=False, max_rows=MAX_SHOWN_ROWS, float_format="{:.4g}".format))


def report(results: Any) -> None:
    """Print a column for each scheme, and the number of flagged users if there are any."""
    summary, schemes = results.summary, results.schemes
    titles = {
        "median_sinr_db": "median SINR (dB)",
        "mean_sum_rate": "mean sum rate (bit/s/Hz)",
        "mean_throughput": "mean throughput (bit/s/Hz)",
        "mean_entries": "channel entries measured for a user",
        "mean_rf_chains": "RF chains",
        "mean_energy_efficiency": "mean energy efficiency (bit/s/Hz/W)",
        "median_user_rate": "median user rate (bit/s/Hz)",
        "edge_user_rate": "5th percentile of the user rates (bit/s/Hz)",
        "jain_index": "Jain's index",
        "mean_file_delay": "mean delay of the files that were delivered (s)",
        "queued_share": "share of the bits that are still queued at the end",
        "flagged_users": "flagged users (not separable, or poorly estimated), over all drops",
    }
    labels = summary[list(results.sweep)][:: len(schemes)].reset_index(drop=True)
    for column, title in titles.items():
        if column in summary and (column != "flagged_users" or summary[column].any()):
            values = pd.DataFrame(
                summary[column].to_numpy().reshape(-1, len(schemes)), columns=schemes
            )
            digits = (
                "{:.3g}" if column in ("mean_file_delay", "mean_energy_efficiency") else "{:.2f}"
            )
            print(title)
            values = values if column == "flagged_users" else values.map(digits.format)
            show(pd.concat([labels, values], axis=1))
