"""A finished table as Markdown, LaTeX or a Word document. Whatever its cells hold stays text."""

import io
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple


class Row(NamedTuple):
    """A heading has only its first cell, at `depth` 0."""

    depth: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Row]
    notes: list[str]

    def padded(self, row: Row) -> list[str]:
        return row.cells + [""] * (len(self.header) - len(row.cells))


def _one_line(text: str) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


def _markdown_text(text: str) -> str:
    """An underscore inside a word means nothing to Markdown, so `cl_kg` stays as it is."""
    text = re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown(sheet: Sheet) -> str:
    table = [list(map(_markdown_text, sheet.header))]
    for row in sheet.rows:
        first, *others = map(_markdown_text, sheet.padded(row))
        table.append([f"**{first}**" if not row.depth else "&emsp;" * (row.depth - 1) + first, *others])
    first_width, *widths = (max(3, *map(len, column)) for column in zip(*table, strict=True))
    table.insert(1, ["-" * first_width, *("-" * (width - 1) + ":" for width in widths)])
    lines = [" | ".join([first.ljust(first_width), *map(str.rjust, others, widths)]) for first, *others in table]
    return "\n".join([*(f"| {line} |" for line in lines), "", *map(_markdown_text, sheet.notes)]) + "\n"


_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "-": "-{}", "`": r"\`{}",
    "λ": r"$\lambda$", "Λ": r"$\Lambda$", "µ": r"$\mu$",
}  # fmt: skip
_LATEX |= {each: f"$\\{unicodedata.name(each).split()[-1].lower()}$" for each in "αβγδεζηθικμνξπρστυφχψω"}
_LATEX |= {each: f"$\\{unicodedata.name(each).split()[-1].title()}$" for each in "ΓΔΘΞΠΣΦΨΩ"}


def _latex_text(text: str) -> str:
    """A letter that pdfLaTeX may not have is shown by its number in Unicode."""
    letters = (
        _LATEX.get(each) or (each if each.isascii() or each in _ACCENTED else f"U+{ord(each):04X}")
        for each in _one_line(text)
    )
    return re.sub(r"(?<![^ (])-\{\}(?=\d)", "$-$", "".join(letters))


_ACCENTED = {each for each in map(chr, range(0xC0, 0x100)) if unicodedata.decomposition(each) or each in "ßæÆøØ"}


def latex_warnings(sheet: Sheet) -> list[str]:
    text = " ".join([*sheet.header, *(cell for row in sheet.rows for cell in row.cells), *sheet.notes])
    lost = [each for each in dict.fromkeys(_one_line(text)) if _latex_text(each).startswith("U+")]
    return [f"pdfLaTeX has no {' '.join(lost[:10])}, so the table shows their numbers in Unicode."] * bool(lost)


def latex(sheet: Sheet) -> str:
    """Return a whole document, whose `longtable` can be copied into another that uses it and `booktabs`."""
    lines = []
    for row in sheet.rows:
        first, *others = map(_latex_text, sheet.padded(row))
        first = r"\quad{}" * row.depth + first if row.depth else rf"\addlinespace\textbf{{{first}}}"
        lines.append(" & ".join([first, *others]) + r" \\")
    page = "margin=2cm" + ", landscape" * (len(sheet.header) > 6)
    return "\n".join([
        r"\documentclass{article}", rf"\usepackage[a4paper, {page}]{{geometry}}", r"\usepackage{booktabs, longtable}",
        r"\pagestyle{empty}", r"\begin{document}", r"\small",
        rf"\begin{{longtable}}{{l{'r' * (len(sheet.header) - 1)}}}",
        r"\toprule", " & ".join(map(_latex_text, sheet.header)) + r" \\", r"\midrule", r"\endhead", *lines,
        r"\bottomrule", r"\end{longtable}", r"\noindent\footnotesize", *map(_latex_text, sheet.notes),
        r"\end{document}", "",
    ])  # fmt: skip


def _rule(cells: Any, side: str) -> None:
    """Draw a line along one side of a row. python-docx has no call for borders."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    for cell in cells:
        own = cell._tc.get_or_add_tcPr()
        if (borders := own.find(qn("w:tcBorders"))) is None:
            own.append(borders := OxmlElement("w:tcBorders"))
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "8"}))


def docx(sheet: Sheet) -> bytes:
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Cm, Pt

    document, rows = Document(), [Row(0, sheet.header), *sheet.rows]
    document.core_properties.author = document.core_properties.comments = ""
    page, style = document.sections[0], document.styles["Normal"]
    page.left_margin = page.right_margin = Cm(2)
    size = (Cm(21), Cm(29.7))
    if len(sheet.header) > 6:
        page.orientation, size = WD_ORIENT.LANDSCAPE, size[::-1]
    page.page_width, page.page_height = size
    style.font.size = Pt(9)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1.5)
    table = document.add_table(len(rows), len(sheet.header))
    table.autofit = False
    lengths = [max(map(len, column)) + 3 for column in zip(*map(sheet.padded, rows), strict=True)]
    widths = [Cm(min(0.2, (size[0].cm - 4) / sum(lengths)) * each) for each in lengths]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    for row, line in zip(rows, table.rows, strict=True):
        for at, (cell, text) in enumerate(zip(line.cells, sheet.padded(row), strict=True)):
            cell.width, paragraph = widths[at], cell.paragraphs[0]
            paragraph.add_run(_one_line(text)).bold = not row.depth
            if at:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            else:
                paragraph.paragraph_format.left_indent = Pt(8 * row.depth)
    for at, side in ((0, "top"), (0, "bottom"), (-1, "bottom")):
        _rule(table.rows[at].cells, side)
    document.add_paragraph().add_run(_one_line(" ".join(sheet.notes))).font.size = Pt(8)
    document.save(written := io.BytesIO())
    return written.getvalue()
