"""report.html, from a result's answer, its doubts and its sections."""

import re
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from bilby_nullstream._plain import plain
from bilby_nullstream._text import sentence
from bilby_nullstream._version import __version__
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.report.layout import MOST_ROWS, Picture, PrintedTable, Row, Section
from bilby_nullstream.report.saved_tables import saved_table
from bilby_nullstream.report.sky_views import pointing_data, sky_views

FORMAT_VERSION = 1
_BEFORE_AN_OPTION = re.compile(r" (?=--\w)")
_SHOWN_ELSEWHERE = ("data", "data_name", "data_mark", "checksums", "injected", "simulated")
_THE_REST = "The other figures and tables"
_ROWS_IN_VIEW = 14  # a longer table scrolls, which a phone does not show


class Page(NamedTuple):
    """What a page says, from the top down."""

    title: str
    answer: Sequence[str]
    sections: Sequence[Section]
    warnings: Sequence[str]
    assumptions: Sequence[str]
    notes: Sequence[str]
    settings: Mapping[str, Any]


def render_page(
    page: Page, pictures: Mapping[str, Picture], tables: Mapping[str, Any], command_line: str | None
) -> str:
    """The whole page. A last section has the ``pictures`` and ``tables`` that no other shows."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        sentence=sentence, png=_data_address, options=_BEFORE_AN_OPTION.split
    )
    pictures, tables = dict(pictures), dict(tables)
    if any(section.skymap is not None for section in page.sections):
        pictures.pop("skymap", None)
    shown = [_section(section, pictures, tables) for section in page.sections]
    shown.append(_section(Section(_THE_REST, (), ["*"], list(tables)), pictures, tables))
    return environment.get_template("page.html").render(
        page=page,
        answer=[*page.answer, *data_sentence(page.settings)],
        date=datetime.now(UTC).date().isoformat(),
        checksums=page.settings.get("checksums", {}),
        sections=[
            one for one in shown if any(one[n] for n in ("rows", "pictures", "tables", "views"))
        ],
        settings={
            name: _setting(value, name)
            for name, value in plain(page.settings).items()
            if value not in (None, [], {}) and name not in _SHOWN_ELSEWHERE
        },
        command_line=command_line,
        version=__version__,
        format_version=FORMAT_VERSION,
    )


def data_sentence(settings: Mapping[str, Any]) -> list[str]:
    """Which data a result is of, and whether they are real, if its ``settings`` say."""
    if not isinstance(size := settings.get("data"), str):
        return []
    data = f"{name} ({size})" if (name := settings.get("data_name")) else size
    if settings.get("simulated"):
        return [f"The data are simulated: {data}."]
    return [
        f"The data are {data}{', with a simulated source added' * bool(settings.get('injected'))}."
    ]


def _section(
    section: Section, pictures: dict[str, Picture], tables: dict[str, Any]
) -> dict[str, Any]:
    """What it shows is taken out of ``pictures`` and ``tables``."""
    views = [] if section.skymap is None else sky_views(section.skymap)
    names = [name for pattern in section.figures for name in pictures if fnmatchcase(name, pattern)]
    printed = [
        saved_table(one, tables[one]) if isinstance(one, str) else one
        for one in section.tables
        if not isinstance(one, str) or one in tables
    ]
    for one in printed:
        tables.pop(one.name, None)
    return {
        "title": section.title,
        "is_folded": section.title == _THE_REST,
        "rows": _grouped(section.rows),
        "pictures": {name: pictures.pop(name) for name in dict.fromkeys(names)},
        "tables": [_table(one) for one in printed if len(one.table)],
        "views": views,
        "pointing": views and pointing_data(section.skymap, views, section.galaxies),
    }


def _grouped(rows: Iterable[Row]) -> list[tuple[str, list[str]]]:
    """Each label, with the texts of the rows that continue it."""
    groups: list[tuple[str, list[str]]] = []
    for label, text in rows:
        if not groups or label not in ("", groups[-1][0]):
            groups.append((label, []))
        groups[-1][1].append(text)
    return groups


def _table(printed: PrintedTable) -> dict[str, Any]:
    table = printed.table[:MOST_ROWS]
    names = [name for name in printed.columns if name in table.colnames]
    headings, columns = [], []
    for name, (style, (heading, *texts)) in zip(
        names, printed._replace(table=table).cells(), strict=True
    ):
        is_text = style == "s"
        headings.append((heading, is_text))
        columns.append([(t, is_text, _key(v)) for t, v in zip(texts, table[name], strict=True)])
    title = printed.title.rstrip(":")
    if len(printed.table) > _ROWS_IN_VIEW:
        cut = f"the first {len(table)} of " if len(table) < len(printed.table) else ""
        title += f" ({cut}{len(printed.table):,} rows)"
    cells = {"headings": headings, "rows": zip(*columns, strict=True)}
    return {"caption": title.strip(), "meanings": printed.meanings(), **cells}


def _key(value: Any) -> str:
    """What a cell is sorted by, since its text is rounded. An interval goes by its middle."""
    if getattr(value, "ndim", 0):
        value = value[len(value) // 2]
    return repr(float(value)).replace("inf", "Infinity") if isinstance(value, Real) else ""


def _setting(value: Any, name: str) -> str:
    """In the units of the rest of the page."""
    if isinstance(value, dict):
        known = {key: part for key, part in value.items() if part is not None}
        return "; ".join(f"{key}: {_setting(part, key)}" for key, part in known.items())
    if isinstance(value, list):
        return ", ".join(_setting(part, name) for part in value)
    if not isinstance(value, float):
        return str(value)
    if "frequenc" in name:
        return f"{value * 1e9:.10g} nHz"
    return f"{value / YEAR:.6g} years" if name == "span" else f"{value:.10g}"


def _data_address(picture: bytes) -> str:
    return f"data:image/png;base64,{b64encode(picture).decode()}"
