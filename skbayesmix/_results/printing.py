"""Tables that print as text, and as HTML in a notebook."""

from html import escape
from typing import NamedTuple

import numpy as np

MOST_PRINTED = 120
_LEAST_WITH_EXPONENT = 1e6


class Layout(NamedTuple):
    """A table as it is shown."""

    title: str
    rows: list[list[str]]  # the header first, and in each its label first
    notes: list[str]

    def as_text(self) -> str:
        """Return aligned lines."""
        first, *widths = (max(map(len, column)) for column in zip(*self.rows, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in self.rows
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def as_html(self) -> str:
        """Return a table in which all names stay text."""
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
    """A subclass lays itself out."""

    def _layouts(self) -> list[Layout]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(layout.as_text() for layout in self._layouts())

    def _repr_html_(self) -> str:
        return "".join(layout.as_html() for layout in self._layouts())


def note_of_hidden(n_rows: int) -> list[str]:
    """Return the note about any rows past ``MOST_PRINTED``."""
    hidden = n_rows - MOST_PRINTED
    return [f"... and {hidden} more rows; to_frame() has them all."] * (hidden > 0)


def with_digits(value: float, sd: float, fewest: int = 4) -> str:
    """Show enough digits to see the uncertainty, also of a value far from zero."""
    if not 0 < sd < np.inf:
        return f"{value:.6g}"
    digits = np.clip(np.nan_to_num(np.log10(abs(value) / sd + 1) + 2), fewest, 15)
    whole_digits = np.log10(abs(value) + 0.5) + 1 if abs(value) < _LEAST_WITH_EXPONENT else 0
    return f"{value:#.{int(max(digits, whole_digits))}g}".removesuffix(".")
