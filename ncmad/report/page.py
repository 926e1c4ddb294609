"""The report's one self-contained page. Everything in it is escaped here."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

from matplotlib.figure import Figure

from ncmad import __version__
from ncmad.errors import printable
from ncmad.report.figures import render

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 68rem; margin: 0 auto; padding: 1rem }
h1, h2, p, dd, figcaption { overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3 { margin: 1.5rem 0 .3rem; font-size: 1rem }
dl { display: flex; flex-wrap: wrap; gap: .5rem 2rem } dd { margin: 0 }
dt { color: #555; font-size: .85rem }
.plots { display: grid; gap: 1.5rem; margin-top: 2rem;
         grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)) }
figure { margin: 0 } img { width: 100% } figcaption, footer { color: #555; font-size: .9rem }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .95rem }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e3e3e3; text-align: right }
td { white-space: nowrap } th { vertical-align: bottom }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.warning { padding: .5rem .8rem; background: #fff6e0; border-left: 4px solid #c77700 }
footer { margin-top: 3rem }
"""


class Plot(NamedTuple):
    name: str
    caption: str
    figure: Figure


class Table(NamedTuple):
    title: str
    heading: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass
class Section:
    title: str
    summary: str
    tables: list[Table] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    settings: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(printable('-' if text is None else text))}</{name}>"


def _warning(text: str) -> str:
    return f'<div class="warning">{_tag("span", f"Warning: {text}.")}</div>'


def _table(table: Table) -> str:
    rows = [[_tag("th", cell) for cell in table.heading]]
    rows += [[_tag("td", cell) for cell in row] for row in table.rows]
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    return f'{_tag("h3", table.title)}<div class="table"><table>{body}</table></div>'


def _plot(plot: Plot) -> str:
    data = base64.b64encode(render(plot.figure, "svg")).decode()
    image = f'<img alt="{escape(printable(plot.caption))}" src="data:image/svg+xml;base64,{data}">'
    return f"<figure>{image}{_tag('figcaption', plot.caption)}</figure>"


def page(title: str, sections: Sequence[Section]) -> str:
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{_STYLE}</style></head><body>{_tag('h1', title)}",
    ]
    for section in sections:
        parts += [_tag("h2", section.title), "<dl>"]
        for name, value in section.settings.items():
            parts.append(f"<div>{_tag('dt', name)}{_tag('dd', value)}</div>")
        parts += ["</dl>", *map(_warning, section.warnings), _tag("p", section.summary)]
        parts += ['<div class="plots">', *map(_plot, section.plots), "</div>"]
        parts += [_table(table) for table in section.tables if table.rows]
    return "\n".join([*parts, _tag("footer", f"Made by ncmad {__version__}."), "</body></html>\n"])
