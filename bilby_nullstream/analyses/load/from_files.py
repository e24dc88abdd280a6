"""A result that has no saved state, as releases up to 2ae5040 wrote them, from its other files."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream.analyses.load.result import Drawings, SavedResult
from bilby_nullstream.analyses.scan.limits import Limits
from bilby_nullstream.inference.checks.fitted_source import FittedNullTest, FittedStreams
from bilby_nullstream.io.state.reading import read_map
from bilby_nullstream.io.state.stand_ins import SavedRecord
from bilby_nullstream.model.posterior import BackgroundMarginal
from bilby_nullstream.report.layout import labelled
from bilby_nullstream.results.summary import Summary
from bilby_nullstream.sampling.draws import Estimate, Interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The first of these files that a folder has says what was saved there.
_KINDS = {
    "analysis": "Analysis",
    "spectrum": "Scan",
    "summary": "Localisation",
    "validation": "Validation",
    "calibration": "Calibration",
    "hosts": "Hosts",
    "targets": "TargetedSearch",
    "noise": "FittedNoise",
    "new_pulsar": "Placement",
    "forecast": "Forecast",
    "pulsars": "Inspection",
    "truth": "Simulation",
}
_NOT_A_NUMBER = ("frequency", "peak_ra", "peak_dec", "two_fe", "null_chi2", "null_p_value")
_CAVEATS = ("warnings", "assumptions", "notes")


def from_files(
    folder: Path,
    tables: dict[str, Table],
    records: dict[str, Any],
    pictures: Sequence[str],
    has_map: bool,
) -> SavedResult:
    """Its attributes are its tables, the fields of its main record, its summary and its map."""
    main = next((name for name in _KINDS if name in records or name in tables), None)
    metas = [table.meta for table in tables.values()]
    own = [
        records[n] if n in records else tables[n].meta for n in _KINDS if n in {*records, *tables}
    ]
    source = next((one for one in own if "warnings" in one), (own or metas or [{}])[0])
    values = {**tables, **source, **({"table": tables[main]} if main in tables else {})}
    try:
        summary = _summary(records["summary"]) if "summary" in records else None
        rows = [*labelled("Answer", source.get("answer", ())), *(summary.rows() if summary else ())]
        if {"limits", "sky_limits"} <= tables.keys():
            values["limits"] = _limits(tables)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder}: its summary or its limits are damaged: {error!r}") from error
    if summary:
        values["summary"] = summary
    if has_map:
        values["skymap"] = read_map(folder / "skymap.fits", summary=summary, _array=_stars(tables))
    warnings, assumptions, notes = (tuple(source.get(name, ())) for name in _CAVEATS)
    return SavedResult(
        _KINDS.get(str(main), "Localisation" if has_map else "Result"),
        folder,
        source.get("command_line"),
        warnings,
        assumptions,
        notes,
        source.get("settings", {}),
        _said=list(source.get("answer", ())),
        _rows=rows,
        _values=values,
        _tables=tables,
        _records=records,
        _drawings={**dict.fromkeys(pictures), **_drawings(values, tables, records)},
    )


def _summary(record: Mapping[str, Any]) -> Summary:
    given = {
        one.name: record.get(one.name, None if one.default is MISSING else one.default)
        for one in fields(Summary)
    }
    given |= {name: math.nan for name in _NOT_A_NUMBER if given[name] is None}
    given |= {name: tuple(given[name] or ()) for name in _CAVEATS}
    given["settings"] = {"signal": "a binary", **given["settings"]}
    return Summary(**{**given, "details": _with_records(given["details"] or {})})


def _with_records(value: Any) -> Any:
    """JSON has made dictionaries of a summary's records, which are known by their fields."""
    if not isinstance(value, dict):
        return value
    parts = {name: _with_records(part) for name, part in value.items()}
    for kind in (Estimate, Interval):
        if tuple(parts) == kind._fields:
            return kind(**parts)
    if parts.keys() == {one.name for one in fields(BackgroundMarginal)}:
        arrays = {name: np.array(one) for name, one in parts.items() if isinstance(one, list)}
        return BackgroundMarginal(**{**parts, **arrays})
    return parts


def _limits(tables: Mapping[str, Table]) -> Limits:
    by_frequency, over_sky = tables["limits"], tables["sky_limits"]
    has_terms = "pulsar term" in by_frequency.meta["signal"]
    known = over_sky.meta["frequency"], by_frequency.meta["chirp_mass"], has_terms
    return Limits(by_frequency, over_sky, *known, tables.get("all_sky_limits"))


def _stars(tables: Mapping[str, Table]) -> list[SavedRecord] | None:
    if "pulsars" not in tables:
        return None
    places = tables["pulsars"].iterrows("ra", "dec")
    return [SavedRecord(ra=math.radians(ra), dec=math.radians(dec)) for ra, dec in places]


def _drawings(
    values: Mapping[str, Any], tables: Mapping[str, Table], records: Mapping[str, Any]
) -> Drawings:
    """The figures whose data are all in the files."""
    from bilby_nullstream.analyses.calibrate.plot import plot_pp
    from bilby_nullstream.analyses.hosts.plot import plot_hosts
    from bilby_nullstream.analyses.localise.plot import plot_polarisations
    from bilby_nullstream.analyses.scan.plot import plot_horizon, plot_limits, plot_spectrum
    from bilby_nullstream.analyses.targets.plot import plot_targets
    from bilby_nullstream.plot.dropout import plot_dropout
    from bilby_nullstream.plot.free_noise import plot_background, plot_red_noise

    of_a_table = {
        "dropout": plot_dropout,
        "red_noise": plot_red_noise,
        "polarisations": plot_polarisations,
    }
    found: Drawings = {n: partial(plot, tables[n]) for n, plot in of_a_table.items() if n in tables}
    if "skymap" in values:
        found["skymap"] = values["skymap"].plot
        if (hosts := tables.get("hosts")) is not None:
            said = len(hosts.meta["ranked_by"]) > 1, "The likeliest hosts", hosts.meta["warnings"]
            found["hosts"] = partial(plot_hosts, hosts, values["skymap"], *said)
    if "injections" in tables:
        found["pp"] = partial(plot_pp, {"sky": tables["injections"]["searched_probability"]})
    if "validation" in tables and "validation" in records:
        found["validation"] = partial(_plot_validation, records["validation"], tables)
    if isinstance(values.get("limits"), Limits):
        found["limits"] = partial(plot_limits, values["limits"], _stars(tables))
        if {"horizon", "sky_horizon"} <= tables.keys():
            horizons = tables["horizon"], tables["sky_horizon"], values["limits"].chirp_mass
            found["horizon"] = partial(plot_horizon, *horizons, _stars(tables))
    if (targets := tables.get("targets")) is not None:
        verdict = bool(targets["detected"].any()), targets.meta["log_bayes_factor"]
        found["targets"] = partial(plot_targets, targets, *verdict)
    if (summary := values.get("summary")) is not None:
        if marginals := summary.details.get("background_posterior"):
            found["background"] = partial(plot_background, marginals)
        if {"spectrum", "candidates"} <= tables.keys():
            shown = tables["spectrum"], tables["candidates"]
            verdict = summary.detected, summary.log_bayes_factor
            found["spectrum"] = partial(plot_spectrum, *shown, *verdict, None)
    return found


def _plot_validation(record: Mapping[str, Any], tables: Mapping[str, Table]) -> Figure:
    from bilby_nullstream.analyses.validate.plot import plot_validation

    said = record["verdict"], record["reason"], record["frequency"], record["settings"]["span"]
    streams = FittedStreams(**{name: np.array(one) for name, one in record["streams"].items()})
    angles = {name: math.radians(record["null_test"][name]) for name in ("ra", "dec")}
    tests = record["log_bayes_factors"], streams, FittedNullTest(**record["null_test"] | angles)
    with_all, dropout = record["log_bayes_factor_with_all"], tables.get("validation_dropout")
    return plot_validation(*said, *tests, tables["validation"], with_all, dropout)
