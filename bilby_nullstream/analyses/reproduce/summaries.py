"""The tables that sum up the paper's experiments."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream.analyses.reproduce import published
from bilby_nullstream.analyses.reproduce.experiments import Row, Size
from bilby_nullstream.analyses.reproduce.published import TableRow
from bilby_nullstream.simulation.sensitivity import gains

LOUD_SNR = 15
MANY_PULSARS = 10


def as_table(rows: list[Row]) -> Table:
    """A table whose units follow from the names of its columns."""
    table = Table(rows=rows)
    for name in table.colnames:
        if "area_90" in name:
            table[name].unit = "deg2"
        elif name in ("ra", "dec", "psi"):
            table[name].unit = "rad" if name == "psi" else "deg"
    return table


def groups(table: Table, *names: str) -> Iterator[tuple[Row, Table]]:
    """Each combination of these columns' values, and its rows."""
    for group in table.group_by(list(names)).groups:
        yield {name: group[name][0].item() for name in names}, group


def select(table: Table, **values: Any) -> Table:
    """The rows that have these values."""
    return table[np.all([table[name] == value for name, value in values.items()], axis=0)]


def scaling_statistics(areas: Table, size: Size) -> Table:
    """Ω90 over the first few arrays at every SNR, and over all of them where all were run."""
    rows = []
    for key, group in groups(areas, "temperature", "pulsars", "snr"):
        for count in (size.arrays, size.many_arrays):
            chosen = group[group["array"] < count]
            if len(chosen) == count:
                area = np.asarray(chosen["area_90"])
                rows.append(
                    {
                        **key,
                        "arrays": count,
                        "mean_area_90": area.mean(),
                        "median_area_90": np.median(area),
                        "least_area_90": area.min(),
                        "greatest_area_90": area.max(),
                        "relative_spread": area.std(ddof=1) / area.mean(),
                        "median_fisher_area_90": np.median(np.asarray(chosen["fisher_area_90"])),
                    }
                )
    return as_table(rows)


def snr_power_laws(statistics: Table) -> Table:
    """Fits of Ω90 ∝ SNR^slope from SNR 15 up, for each number of pulsars."""
    return _power_laws(statistics[statistics["snr"] >= LOUD_SNR], "snr", "pulsars", -2.0)


def pulsar_power_laws(statistics: Table) -> Table:
    """Fits of Ω90 ∝ N^slope from 10 pulsars up, for each SNR."""
    return _power_laws(statistics[statistics["pulsars"] >= MANY_PULSARS], "pulsars", "snr", -0.5)


def _power_laws(statistics: Table, variable: str, fixed: str, paper_slope: float) -> Table:
    """Least squares in the logarithms. ``area_90_at_one`` goes with the slope of the medians."""
    rows = []
    for key, group in groups(statistics, "temperature", "arrays", fixed):
        if len(group) > 1:
            x = np.log(np.asarray(group[variable]))
            slope, intercept = np.polyfit(x, np.log(np.asarray(group["median_area_90"])), 1)
            rows.append(
                {
                    **key,
                    "slope": slope,
                    "area_90_at_one": np.exp(intercept),
                    "slope_of_means": np.polyfit(x, np.log(np.asarray(group["mean_area_90"])), 1)[
                        0
                    ],
                    "paper_slope": paper_slope,
                }
            )
    return as_table(rows)


def fisher_comparison(statistics: Table) -> Table:
    """The median Ω90 over the median of the Fisher matrix's."""
    areas = ("median_area_90", "median_fisher_area_90")
    table = statistics["temperature", "arrays", "pulsars", "snr", *areas].copy()
    table["ratio"] = np.asarray(table[areas[0]]) / np.asarray(table[areas[1]])
    return table


def orientation_summary(areas: Table) -> Table:
    """The face-on area, and how much worse the worst and the average inclined source are."""
    rows = []
    for key, group in groups(areas, "temperature"):
        area, cos_iota = np.asarray(group["area_90"]), np.asarray(group["cos_iota"])
        face_on = area[cos_iota == 1].mean()
        rows.append(
            {
                **key,
                "face_on_area_90": face_on,
                "worst_ratio": area.max() / face_on,
                "mean_ratio_past_60_degrees": area[cos_iota < 0.5].mean() / face_on,
                **{f"paper_{name}": value for name, value in published.ORIENTATION.items()},
            }
        )
    return as_table(rows)


def release_maps(areas: Table, joined: str) -> Table:
    """For each array and source position: SNR, Ω90, and the ``joined`` array's gains R and R̃.

    R is Ω90(array) / Ω90(joined), as in the paper's table; its equation is upside down. The gains
    come from areas averaged over the noise draws.
    """
    rows = [
        {
            **key,
            **{name: group[name][0] for name in ("ra", "dec", "snr")},
            "area_90": np.mean(np.asarray(group["area_90"])[group["draw"] > 0]),
            "noiseless_area_90": select(group, draw=0)["area_90"][0],
        }
        for key, group in groups(areas, "temperature", "array", "pixel")
    ]
    best = {(row["temperature"], row["pixel"]): row for row in rows if row["array"] == joined}
    for row in rows:
        whole = best[row["temperature"], row["pixel"]]
        row.update(gains(row["area_90"], row["snr"], whole["area_90"], whole["snr"]))
    return as_table(rows)


def table_1(maps: Table, sizes: dict[str, Row], printed: Mapping[str, TableRow]) -> Table:
    """Means over the sky, beside any that are ``printed``. ``sizes`` has the first columns."""
    rows = []
    for temperature in published.TEMPERATURES:
        for name, size in sizes.items():
            sky = select(maps, temperature=temperature, array=name)
            row = {"temperature": temperature, "array": name, **size}
            for column in TableRow._fields:
                row[column] = np.mean(np.asarray(sky[column]))
                if printed:
                    row[f"paper_{column}"] = float(getattr(printed[name], column))
            rows.append({**row, "noiseless_area_90": np.mean(np.asarray(sky["noiseless_area_90"]))})
    table = as_table(rows)
    table["span"].unit = "yr"
    return table
