"""Tables that print as text, and as HTML in a notebook."""

from html import escape
from typing import NamedTuple

import numpy as np

MAX_PRINTED_ROWS = 120  # rows of a table; a note says how many more there are
_MIN_FOR_EXPONENT = 1e6  # a smaller number shows all the digits of its whole part


class Layout(NamedTuple):
    """A table whose cells are already formatted as text."""

    title: str
    rows: list[list[str]]  # the header comes first, and each row starts with its label
    notes: list[str]  # lines below the table

    def as_text(self) -> str:
        """Return the title, the rows in aligned columns, and the notes, as plain text."""
        label_width, *widths = (max(map(len, column)) for column in zip(*self.rows, strict=True))
        lines = [
            "  ".join([label.ljust(label_width), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in self.rows
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def as_html(self) -> str:
        """Return the table and its notes as HTML, with all text escaped."""
        head = "".join(f"<th>{escape(cell)}</th>" for cell in self.rows[0])
        body = "".join(
            f'<tr><th style="text-align: left">{escape(label)}</th>'
            + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
            + "</tr>"
            for label, *cells in self.rows[1:]
        )
        table = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
        footer = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<table><caption>{escape(self.title)}</caption>{table}</table>{footer}"


class Printed:
    """The base of results that print as tables. A subclass implements ``_layouts``."""

    def _layouts(self) -> list[Layout]:
        """Return the tables to print, from top to bottom."""
        raise NotImplementedError

    def __repr__(self) -> str:
        """Return the tables as plain text, with a blank line between them."""
        return "\n\n".join(layout.as_text() for layout in self._layouts())

    def _repr_html_(self) -> str:
        """Return the tables as HTML, which a notebook displays."""
        return "".join(layout.as_html() for layout in self._layouts())


def hidden_rows_note(n_rows: int) -> list[str]:
    """Return a note on how many of a table's rows are not printed, or no note if all are."""
    n_hidden = n_rows - MAX_PRINTED_ROWS
    if n_hidden <= 0:
        return []
    return [f"... and {n_hidden} more rows; to_frame() has them all."]


def format_estimate(value: float, sd: float, fewest: int = 4) -> str:
    """Format a value with enough significant digits to resolve its standard deviation ``sd``.

    It gets at least ``fewest`` digits, or six if ``sd`` is zero or not finite.
    """
    if not 0 < sd < np.inf:
        return f"{value:.6g}"
    digits = np.clip(np.nan_to_num(np.log10(abs(value) / sd + 1) + 2), fewest, 15)
    whole_digits = np.log10(abs(value) + 0.5) + 1 if abs(value) < _MIN_FOR_EXPONENT else 0
    return f"{value:#.{int(max(digits, whole_digits))}g}".removesuffix(".")
