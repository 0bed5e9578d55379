"""A self-contained HTML report. All text passes through `escape`, so labels stay text."""

import base64
import io
import warnings
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from eisdl.writing.atomic import PathLike, write_text

# The browser itself then refuses any request, whatever an embedded library might try.
_POLICY = (
    "default-src 'none'; img-src data: blob:; script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2733; background: #fff;
  max-width: 1100px; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dee6 }
img { max-width: 100% } figcaption, .more { color: #566373 }
figure { display: inline-block; vertical-align: top; margin: .5rem 0 }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.box { max-height: 20rem; overflow-y: auto }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e6eaef }
th, td { white-space: nowrap } .text { text-align: left }
"""


def plain(label: object) -> str:
    """A user's label for a figure: matplotlib would typeset text between dollar signs."""
    return str(label).replace("$", r"\$")


def new_figure(width_in: float = 10.0, height_in: float = 4.0) -> Figure:
    """A figure that needs no display and leaves nothing behind in pyplot."""
    return Figure(figsize=(width_in, height_in), layout="constrained")


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return escape(str(value))


class Page:
    """Add parts in reading order, then `write`. `images` keeps each figure's PNG by name."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.images: dict[str, bytes] = {}
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, table: pd.DataFrame, max_rows: int = 200, *, in_box: bool = False) -> None:
        """A table `in_box` scrolls, so that a long one does not push the rest away."""
        shown = table.head(max_rows)
        kinds = ["" if dtype.kind in "iuf" else ' class="text"' for dtype in shown.dtypes]

        def row(tag: str, values: Iterable[object]) -> str:
            cells = zip(kinds, map(_cell, values), strict=True)
            return f"<tr>{''.join(f'<{tag}{kind}>{text}</{tag}>' for kind, text in cells)}</tr>"

        rows = [row("th", shown.columns), *(row("td", x) for x in shown.itertuples(index=False))]
        kind = "table box" if in_box else "table"
        self._parts.append(f'<div class="{kind}"><table>{"".join(rows)}</table></div>')
        if len(table) > max_rows:
            self._parts.append(f'<p class="more">The first {max_rows} of {len(table):,} rows.</p>')

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """`name` becomes a file name, so it must not come from the user's data."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            # A label in a script that the font lacks is drawn as boxes; the tables have it whole.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            if figure.axes and (layout := figure.get_layout_engine()):
                # Left to `savefig`, the layout costs a second drawing.
                layout.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(buffer, format="png", dpi=100)
        self.images[name] = buffer.getvalue()
        source = "data:image/png;base64," + base64.b64encode(self.images[name]).decode()
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" src="{source}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def chapter(self, other: "Page", suffix: str) -> None:
        """Add all of another page. The names of its figures end in `suffix`."""
        self._parts += [f"<h1>{escape(other.title)}</h1>", *other._parts]
        self.images |= {name + suffix: image for name, image in other.images.items()}

    def embed(self, markup: str) -> None:
        """Add HTML as it is. The caller escapes any user's text in it."""
        self._parts.append(markup)

    def write(self, path: PathLike) -> None:
        title = escape(self.title)
        write_text(
            path,
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n"
            + "\n".join(self._parts)
            + "\n</body></html>\n",
        )
