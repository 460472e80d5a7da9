"""Tables as CSV that a spreadsheet opens without running anything."""

from typing import TYPE_CHECKING, Any

from magistan.data.text.numbers import is_number

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "＝", "＋", "－", "＠")


def as_text(cell: Any) -> Any:
    """An apostrophe goes before text that a spreadsheet would take for a formula."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) and not is_number(cell):
        return f"'{cell}"
    return cell


def csv_text(frame: "pd.DataFrame", decimal: str | None = None, digits: int = 10) -> str:
    """With decimal commas, semicolons separate the cells. The index is written if it has a name."""
    frame = frame.reset_index(allow_duplicates=True) if frame.index.name else frame.copy()
    for column, kind in enumerate(frame.dtypes):
        if kind.kind not in "biuf":
            frame.isetitem(column, frame.iloc[:, column].map(as_text))
    return frame.to_csv(
        index=False, header=list(map(as_text, frame.columns)), float_format=f"%.{digits}g",
        lineterminator="\n", sep=";" if decimal == "," else ",", decimal=decimal or ".",
    )  # fmt: skip
