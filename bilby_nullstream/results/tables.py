"""Tables whose columns explain themselves."""

from collections.abc import Mapping
from typing import Any

from astropy.table import Table


def described_table(
    columns: Mapping[str, Any],
    descriptions: Mapping[str, tuple[str | None, str]],
    meta: Mapping[str, Any] | None = None,
    *,
    copy: bool = True,
) -> Table:
    """``descriptions`` gives each possible column's unit and meaning, and their order."""
    table = Table(
        {name: columns[name] for name in descriptions if name in columns}, meta=meta, copy=copy
    )
    for name in table.colnames:
        table[name].unit, table[name].description = descriptions[name]
    return table
