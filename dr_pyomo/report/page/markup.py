"""Escaping, colours and text widths that the page's parts share."""

import unicodedata

from markupsafe import Markup, escape

from dr_pyomo.report.screen import printable

INK, MUTED, RULE, BLUE = "#1c2733", "#5f6b7a", "#d9dee5", "#2b5f9e"
RED, AMBER = "#c0271d", "#d9933a"
FONT = "Helvetica, Arial, sans-serif"


def text(value: object) -> Markup:
    """Anything but finished markup is shown as it is written."""
    return value if isinstance(value, Markup) else escape(printable(str(value)))


def element(name: str, *children: object, **attributes: object) -> Markup:
    """An SVG element. `font_size` becomes `font-size`, and an attribute of None is left out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{written}>{''.join(map(text, children))}</{name}>")


def _attribute(value: object) -> str:
    return f"{round(value, 1):g}" if isinstance(value, float) else text(value)


def width_of(words: str, size: float) -> float:
    """A generous estimate, since the reader's font is not known."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" or c in "MWmw@%" for c in words)
    capitals = sum(c.isupper() for c in words)
    return size * (0.57 * len(words) + 0.43 * wide + 0.12 * capitals)


def shortened(name: str, most: int = 24) -> str:
    """Long tags tend to differ at one end or the other, so the middle goes."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"
