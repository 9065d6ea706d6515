"""Pieces of an HTML page. Any string that is not `Markup` is escaped, so a user's text stays text."""

import base64
import html
import io
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure
from PIL import Image

from d4l_net.arrays import Array
from d4l_net.errors import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2630; background: #fff; max-width: 1120px;
  margin: 0 auto; padding: 16px 20px 48px; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; }
h2 { margin-top: 32px; border-bottom: 1px solid #d5dbe1; }
img { max-width: 100%; }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 8px; }
dl div { background: #f1f5f9; padding: 8px 12px; border-radius: 6px; }
dt, .note { color: #55616d; font-size: 13px; }
dd { margin: 0; font-size: 20px; }
summary { cursor: pointer; margin: 8px 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 20px 3px 0; border-bottom: 1px solid #e3e7eb; text-align: left; vertical-align: top;
  white-space: nowrap; }
td:last-child { white-space: normal; min-width: 6em; }
.grid table { margin-top: 20px; }
.grid th + th, .grid td + td { padding: 3px 8px; min-width: 3em; text-align: right; white-space: nowrap; }
.up1 { background: #fdeee6; } .up2 { background: #fbd5c0; } .up3 { background: #f5ab8b; } .up4 { background: #ea8468; }
.down1 { background: #e9f1f7; } .down2 { background: #cde2ef; } .down3 { background: #9fcae1; }
.down4 { background: #6eadd3; }
.scroll { overflow-x: auto; }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)); gap: 8px; }
.tiles { image-rendering: pixelated; }
.warning { background: #fdf1e3; border-left: 4px solid #e08a1e; padding: 6px 12px; }
"""
_TILES_WIDTH, _MOST_ZOOM = 640, 16
_DPI = 144
_SHADES = 4
_UNFOLDED_ROWS = 16


class Markup(str):
    """HTML that this module made."""


def tag(name: str, /, *children: str, **attributes: object) -> Markup:
    """Write `class_` for `class`."""
    opening = name + "".join(
        f' {key.rstrip("_")}="{_escape(str(value))}"' for key, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Markup) else _escape(child) for child in children)
    return Markup(f"<{opening}>" if name in ("img", "meta") else f"<{opening}>{inside}</{name}>")


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def folded(title: str, *children: str) -> Markup:
    return tag("details", tag("summary", title), *children)


def table(titles: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> Markup:
    """A cell that is `Markup` must be a whole cell, as `shaded` makes one."""
    heading = tag("tr", *(tag("th", title) for title in titles))
    body = (
        tag("tr", *(cell if isinstance(cell, Markup) else tag("td", str(cell)) for cell in row))
        for row in rows
    )
    return tag("div", tag("table", heading, *body), class_=f"scroll {style}".strip())


def listing(title: str, titles: Sequence[str], rows: Sequence[Sequence[object]]) -> Markup:
    """A table, folded away under `title` if it is long."""
    return table(titles, rows) if len(rows) <= _UNFOLDED_ROWS else folded(title, table(titles, rows))


def shaded(text: str, depth: float) -> Markup:
    """A table's cell, from blue at −1 to red at 1."""
    return tag("td", text, class_=f"{'up' if depth > 0 else 'down'}{round(_SHADES * abs(depth))}")


def facts(values: dict[str, str]) -> Markup:
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in values.items()))


def chart(figure: Figure, description: str) -> Markup:
    """As pixels, whose size does not grow with the number of rounds or agents."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DPI, metadata={"Software": None})
    return tag("img", src=_address(picture), alt=description, width=round(96 * figure.get_figwidth()))


def tiles(pixels: Array, description: str) -> Markup:
    picture = io.BytesIO()
    Image.fromarray(pixels).save(picture, "png")
    width = pixels.shape[1] * min(_MOST_ZOOM, max(1, _TILES_WIDTH // max(pixels.shape[:2])))
    return tag("img", src=_address(picture), alt=description, width=width, class_="tiles")


def document(title: str, parts: Iterable[Markup]) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", Markup("\n".join(parts))), lang="en") + "\n"


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _address(picture: io.BytesIO) -> Markup:
    return Markup("data:image/png;base64," + base64.b64encode(picture.getvalue()).decode())
