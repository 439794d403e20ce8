"""What a user may say of a table's file. Unlike its reader, this loads no pandas."""

import dataclasses
from typing import Annotated

from xlsim.core.settings import Choice, Each, ReadBy


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableForm:
    """How to read a table.

    Attributes:
        decimal: The decimal mark, where no number shows it.
        columns: The headings in order, in place of the file's own.
        sheet: Of a workbook with several.
        variable: Of a file with several arrays.
        axes: What the axes of an array count.
    """

    decimal: Annotated[str, Choice(".", ",")] | None = None
    columns: Annotated[list[str], Each(ReadBy(str))] | None = None
    sheet: Annotated[str, ReadBy(str)] | None = None
    variable: Annotated[str, ReadBy(str)] | None = None
    axes: Annotated[list[str], Each(Choice("drop", "user", "xyz"))] | None = None
