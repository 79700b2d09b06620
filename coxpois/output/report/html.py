"""Pieces of the page. Whatever comes in as text is escaped here, and only here or by matplotlib."""

import base64
import zlib
from collections.abc import Iterable, Sequence
from html import escape

from coxpois.messages import count
from coxpois.output.plots.chart import Chart, Key

_STYLE = """
body{margin:0;color:#1c2430;background:#fff;font:15px/1.5 system-ui,-apple-system,"Segoe UI",Roboto,sans-serif}
main{max-width:940px;margin:0 auto;padding:32px 24px 56px;overflow-wrap:anywhere}
h1{font-size:26px;line-height:1.2;margin:0 0 6px}
h2{font-size:19px;margin:36px 0 12px;padding-top:16px;border-top:1px solid #d9dde3}
h3{font-size:15px;margin:18px 0 6px}
p{margin:8px 0}
nav a{color:#1f5f99;margin-right:16px;font-size:14px;text-decoration:none;display:inline-block}
summary{color:#1f5f99;cursor:pointer;font-size:14px}
.note,figcaption{color:#57606e;font-size:13.5px}
.alert{background:#fdf5ea;border-left:4px solid #c8651b;padding:10px 16px 10px 32px;margin:16px 0}
.tiles{display:flex;flex-wrap:wrap;gap:12px;margin:20px 0}
.tiles div{flex:1 1 150px;background:#f3f6fa;border-radius:6px;padding:10px 14px;color:#57606e;font-size:13.5px}
.tiles b{display:block;font-size:22px;color:#1c2430}
dl{display:grid;grid-template-columns:max-content 1fr;gap:3px 24px;margin:0}
dt{color:#57606e}dd{margin:0}
.scroll{overflow-x:auto;margin:10px 0}
table{border-collapse:collapse;font-size:14px;font-variant-numeric:tabular-nums}
th,td{padding:0 10px;height:24px;text-align:right;white-space:nowrap}
th{border-bottom:1px solid #8a93a1;font-weight:600}
.left{text-align:left}td.left{white-space:normal;overflow-wrap:normal}
tbody tr:nth-child(even){background:#f6f8fa}
.journal tbody tr{background:none}.journal td,.journal th{padding:1px 12px}
.wide{font-size:12px}.wide td,.wide th{padding:1px 10px}
figure{margin:0 0 14px}.chart{width:100%;display:block}
.pair{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(400px,100%),1fr));gap:0 28px}
.chart text{font-family:inherit!important}
.legend{font-size:13px}.legend span{margin-right:14px;display:inline-block}
.legend i{display:inline-block;width:11px;height:11px;border-radius:6px;margin-right:5px;border:1px solid #8a93a1}
@media print{nav{display:none}figure,tr{break-inside:avoid}h2,h3{break-after:avoid}*{print-color-adjust:exact}}
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"  # the browser is to load and run nothing
_FOREST_WIDTH, _ROW_HEIGHT = 300, 24


class Html(str):
    """Markup, as opposed to text."""


def tag(name: str, *content: str, **attributes: str) -> Html:
    """An element. Content is escaped unless it is `Html`. Write `class_` for the attribute `class`."""
    given = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(
        f"<{name}{given}>{''.join(part if isinstance(part, Html) else escape(part) for part in content)}</{name}>"
    )


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def alerts(warnings: Sequence[str]) -> list[Html]:
    """The warnings under their heading; nothing if there are none."""
    listed = tag("ul", *(tag("li", text) for text in warnings), class_="alert")
    return [tag("h3", count(len(warnings), "warning")), listed] if warnings else []


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> Html:
    def line(kind: str, cells: Sequence[str]) -> Html:
        return tag(
            "tr", *(tag(kind, cell, class_="left") if i < left else tag(kind, cell) for i, cell in enumerate(cells))
        )

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_="scroll")


def facts(pairs: Iterable[tuple[str, str | None]]) -> Html:
    """Names with their values; one that has none is left out."""
    return tag("dl", *(part for name, value in pairs if value for part in (tag("dt", name), tag("dd", value))))


def _key(key: Key) -> Html:
    line = f"width:20px;height:4px;border:0;border-radius:0;border-top:2px {key.dash} {key.colour}"
    return tag("span", tag("i", style=line if key.dash else f"background:{key.colour}"), key.label)


def figure(chart: Chart, size: int = 940) -> Html:
    """A chart with its title, legend and caption. `size` is its width in pixels."""
    from coxpois.output.plots.matplotlib_backend import chart_svg

    legend = [tag("p", *map(_key, chart.legend), class_="legend")] if chart.legend else []
    drawn = Html(chart_svg(chart, size))
    return tag("figure", tag("h3", chart.title), drawn, *legend, tag("figcaption", chart.caption))


def forest_column(chart: Chart) -> list[Html]:
    """A forest plot as the cells of a table's column: its axis for the heading, and then one for each row.

    Each shows its own slice of one image, and so stays level with its numbers where a label wraps or a page breaks.
    """
    from coxpois.output.plots.matplotlib_backend import forest_rows_svg

    image = base64.b64encode(forest_rows_svg(chart, _FOREST_WIDTH, _ROW_HEIGHT).encode())
    name, size = f"forest{zlib.crc32(image)}", f"width:{_FOREST_WIDTH}px;height:{_ROW_HEIGHT}px"
    style = f"<style>.{name}{{{size};background:url(data:image/svg+xml;base64,{image.decode()})}}</style>"
    axis, *rows = (
        tag("div", class_=name, style=f"background-position:0 {-row * _ROW_HEIGHT}px")
        for row in range(1 + len(chart.y.ticks or ()))
    )
    return [Html(style + axis), *rows]


def side_by_side(charts: Iterable[Chart]) -> Html:
    return tag("div", *(figure(chart, 456) for chart in charts), class_="pair")


def document(title: str, *content: str) -> str:
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{tag("main", *content)}</body></html>\n'
