"""A table as a journal prints it, written as plain text, Markdown, LaTeX or HTML. Users' text stays text in each."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from coxpois.output import formatting
from coxpois.output.report.html import Html, tag

# A count of people or events stays an int until it is written, so that it can be told from other numbers.
Cell = str | int

_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&~$^@#]")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"},
    **{"×": r"$\times$", "≥": r"$\geq$", "≤": r"$\leq$", "±": r"$\pm$", "−": "$-$", "μ": r"$\mu$", "µ": r"$\mu$"},
    **{chr(0x2080 + digit): rf"\textsubscript{{{digit}}}" for digit in range(10)},
}
# A word processor keeps the style that is written on a cell, and loses the page's style sheet.
_RULE = "1px solid #1c2430"
_SHORT_NAME, _WIDE = 32, 105  # in characters


@dataclass(frozen=True)
class Row:
    """Cells that are left off the end are blank, so a heading needs only its first."""

    cells: Sequence[Cell]
    indent: int = 0  # in steps: one for a level, under the name of its variable


@dataclass(frozen=True)
class JournalTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    left: int = 1  # how many columns hold words, and are aligned to the left

    def text(self) -> str:
        body = formatting.table(self.header, [cells for cells, _ in self._lines(str, "  ")], self.left)
        return "\n".join(filter(None, [formatting.fill(self.title), body, *map(formatting.fill, self.notes)]))

    def markdown(self) -> str:
        rule = [":--" if i < self.left else "--:" for i in range(len(self.header))]
        lines = [list(map(_markdown, self.header)), rule, *(cells for cells, _ in self._lines(_markdown, "&emsp;"))]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        title = f"**{_markdown(self.title)}**" if self.title else ""
        return "\n\n".join(filter(None, [title, body, *map(_markdown, self.notes)])) + "\n"

    def latex(self) -> str:
        columns = "l" * self.left + "r" * (len(self.header) - self.left)
        header, *rows = (
            " & ".join(cells) + r" \\"
            for cells, _ in [(list(map(_latex, self.header)), False), *self._lines(_latex, r"\quad ")]
        )
        lines = [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{_latex(self.title)}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            *(rf"\par\smallskip{{\footnotesize\raggedright {_latex(note)}\par}}" for note in self.notes),
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def html(self) -> Html:
        """Nothing but text is in its cells, so it can be copied from a browser into a word processor."""

        lines = self._lines(str, "")
        widths = [max(map(len, column)) for column in zip(self.header, *(cells for cells, _ in lines), strict=True)]
        # A table too wide for the page is set smaller, and its short names stay on one line.
        words = "left;white-space:" + ("nowrap" if widths[0] <= _SHORT_NAME else "normal;min-width:14em")

        def line(kind: str, cells: Sequence[str], style: str, indent: int = 0) -> Html:
            sides = [words] * self.left + ["right"] * (len(cells) - self.left)
            cells = ["\N{EM SPACE}" * indent + cells[0], *cells[1:]]
            styled = zip(cells, sides, strict=True)
            return tag("tr", *(tag(kind, cell, style=f"text-align:{side}{style}") for cell, side in styled))

        body = [
            line("td", cells, f";border-bottom:{_RULE}" if i == len(lines) else "", indent)
            for i, (cells, indent) in enumerate(lines, 1)
        ]
        head = tag("thead", line("th", self.header, f";border-top:{_RULE};border-bottom:{_RULE}"))
        table = tag(
            "table",
            head,
            tag("tbody", *body),
            class_="journal wide" if sum(widths) > _WIDE else "journal",
            style="border-collapse:collapse",
        )
        title = [tag("p", tag("b", self.title))] if self.title else []
        notes = (tag("p", note, class_="note") for note in self.notes)
        return tag("div", *title, tag("div", table, class_="scroll"), *notes)

    def write(self, folder: Path, name: str) -> None:
        """NAME.md and NAME.tex."""
        for suffix, text in (("md", self.markdown()), ("tex", self.latex())):
            (folder / f"{name}.{suffix}").write_text(text, encoding="utf-8", errors="replace")

    def _lines(self, escape: Callable[[str], str], indent: str) -> list[tuple[list[str], int]]:
        """Each row's cells as escaped text, and its indent."""
        lines = []
        for row in self.rows:
            first, *rest = (escape(cell_text(cell)) for cell in row.cells)
            blanks = [""] * (len(self.header) - len(row.cells))
            lines.append(([indent * row.indent + first, *rest, *blanks], row.indent))
        return lines


def cell_text(cell: Cell) -> str:
    return _one_line(cell) if isinstance(cell, str) else f"{cell:,}"


def _one_line(text: str) -> str:
    return formatting.printable(re.sub(r"\s*[\r\n\t]\s*", " ", text))


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _one_line(text))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _one_line(text))
