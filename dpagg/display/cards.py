"""One small layout that renders as plain text and as HTML. Every string is escaped here, and nowhere else."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

BAR = 30
MAX_CELL = 150
# Text takes the page's own colour, and greys are translucent, so both light and dark themes work.
_LINE = "1px solid rgba(128,128,128,.35)"
_CELL = "padding:2px 14px 2px 0;text-align:left;vertical-align:top;border:none;background:none"


@dataclass(frozen=True)
class Section:
    """`used` draws a bar, filled from 0 to 1. The first of `rows` is a heading if `has_heading`."""

    title: str = ""
    note: str = ""
    used: float | None = None
    rows: Sequence[Sequence[str]] = ()
    has_heading: bool = False


@dataclass(frozen=True)
class Card:
    title: str
    sections: Sequence[Section]

    def text(self) -> str:
        lines = [_plain(self.title)]
        for section in self.sections:
            filled = round(BAR * (section.used or 0))
            bar = "" if section.used is None else f"[{'#' * filled}{'.' * (BAR - filled)}]"
            if head := "  ".join(_plain(part) for part in (section.title, bar, section.note) if part):
                lines.append(head)
            rows = [[_plain(cell) for cell in row] for row in section.rows]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]
        return "\n".join(lines)

    def html(self) -> str:
        box = f"border:{_LINE};border-radius:6px;padding:10px 14px;max-width:60em;overflow-wrap:anywhere"
        return f'<div style="{box}"><b>{escape(self.title)}</b>{"".join(map(_html, self.sections))}</div>'


class Shown(ABC):
    """Gives a class that has a card its text and HTML displays."""

    @abstractmethod
    def _card(self) -> Card: ...

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()


class Report(str):
    """A card's text, which a notebook shows as the card."""

    _html: str

    @staticmethod
    def of(card: Card) -> "Report":
        report = Report(card.text())
        report._html = card.html()
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= MAX_CELL else f"{text[: MAX_CELL - 3]}..."


def _plain(text: str) -> str:
    """Without control characters, which a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in text)


def _html(section: Section) -> str:
    parts = [f"<b>{escape(section.title)}</b> " if section.title else "", escape(section.note)]
    if section.used is not None:
        colour = "#e5534b" if section.used >= 1 else "#d29922" if section.used >= 0.8 else "#3b8eea"
        shape = "height:10px;border-radius:5px"
        fill = f'<div style="background:{colour};width:{100 * section.used:.1f}%;{shape}"></div>'
        parts.append(f'<div style="background:rgba(128,128,128,.25);margin:4px 0;{shape}">{fill}</div>')
    rows = []
    for place, row in enumerate(section.rows):
        tag = "th" if section.has_heading and not place else "td"
        nowrap = [";white-space:nowrap"] * (len(row) - 1) + [""]
        cells = (
            f'<{tag} style="{_CELL}{style}">{escape(cell)}</{tag}>' for cell, style in zip(row, nowrap, strict=True)
        )
        rows.append(f'<tr style="background:none">{"".join(cells)}</tr>')
    if rows:
        style = "border-collapse:collapse;margin:4px 0 0;color:inherit;table-layout:auto;font-size:inherit"
        parts.append(f'<table style="{style}">{"".join(rows)}</table>')
    return f'<div style="margin-top:8px">{"".join(parts)}</div>'
