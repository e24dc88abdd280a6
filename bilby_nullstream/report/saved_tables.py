"""How a saved table is shown to a reader: its title, its headings and its units."""

from typing import Any

from bilby_nullstream.report.layout import NUMBER, PERCENT, PrintedTable

_TITLES = {
    "agreement": "Whether the releases agree on each pulsar",
    "all_sky_limits": "The 95% upper limits at each frequency and in each direction",
    "candidates": "The peaks of the spectrum, loudest first",
    "dropout": "The candidate's evidence without each pulsar",
    "forecast": "The forecast in each direction",
    "forecast_summary": "The forecast for each array",
    "horizon": "The distance within which a binary is excluded, and the limit on their density",
    "hosts": "The galaxies, in order of the probability that each is the host",
    "injections": "Each injection, and where it was found",
    "limits": "The 95% upper limits at each frequency",
    "new_pulsar": "What a new pulsar would gain in each place",
    "noise": "Each pulsar's fitted noise",
    "noise_parameters": "The fitted parameters of the noise",
    "outliers": "The outliers that were left out",
    "polarisations": "The wave at the Earth",
    "pulsar_distances": "What measuring each pulsar's distance would gain",
    "pulsars": "The pulsars, and how their noise models fit",
    "real_releases": "The paper's Table 1 for these releases: means over the sky",
    "red_noise": "Each pulsar's red noise, without the binary and with it",
    "release_limits": "The 95% upper limits at each frequency, alone and together",
    "release_sky_limits": "The 95% upper limits in each direction, alone and together",
    "releases": "Each release alone, and all together",
    "sinusoids": "Sinusoids that were not counted as noise",
    "sky_horizon": "The distance within which a binary is excluded, in each direction",
    "sky_limits": "The 95% upper limits in each direction",
    "spectrum": "The evidence at each frequency",
    "targets": "The evidence and the 95% upper limits for each candidate",
    "variants": "The candidate in other models of the noise",
    "validation": "Each pulsar's part in the best Earth term, and what it could imitate by itself",
    "validation_dropout": "A binary's evidence without each pulsar, at the validated frequency",
}
# By a column's name, or by a table's and a column's.
_HEADINGS = {
    "candidates.two_fe": "2Fe at this frequency",
    "spectrum.two_fe": "largest 2Fe in this row",
    "distance": "luminosity distance",
    "frequency_high": "to",
    "frequency_low": "band from",
    "h_limit": "limit on h",
    "chirp_mass_limit": "limit on chirp mass",
    "signal_share": "share of the signal",
    "null_share": "share of the null χ²",
    "log_bayes_factor_without": "a binary's ln B without it",
    "validation.log_bayes_factor_without": "Earth-term ln B without it",
    "limits.distance": "excluded within",
    "release_limits.distance": "excluded within",
    "release_sky_limits.distance": "excluded within",
    "sky_limits.distance": "excluded within",
    "all_sky_limits.distance": "excluded within",
    "pulsar_distances.distance": "distance",
    "pulsars.share": "share of SNR²",
}
_WORDS = {
    "log bayes factor": "ln B",
    "two fe": "2Fe",
    "area 90": "90% area",
    "area 50": "50% area",
    "log10 amplitude": "log10 A",
    "gamma": "γ",
    "chi2": "χ²",
    "snr": "SNR",
    "toas": "TOAs",
    "mjd": "MJD",
    "ra": "RA",
    "dec": "Dec",
}
_UNITS = {
    "solMass": "M☉",
    "deg2": "deg²",
    "1 / Mpc3": "per Mpc³",
    "us": "µs",
    "uas": "µas",
    "d": "days",
}
_FRACTIONS = ("probability", "share", "credible_level", "heavy_enough", "chance", "prior_left_out")


def saved_table(name: str, table: Any) -> PrintedTable:
    """Every column, in nHz and percentages, with each error beside its value."""
    table, columns = table.copy(copy_data=False), {}
    for key in table.colnames:
        if table[key].unit == "Hz":
            table.replace_column(key, 1e9 * table[key], copy=False)
            table[key].unit = "nHz"
    for key in table.colnames:
        if key not in columns:
            columns[key] = _heading(name, table[key]), _style(table[key])
            if f"{key}_error" in table.colnames:
                columns[f"{key}_error"] = "±", ".2g"
    title = _TITLES.get(name, _in_words(name).capitalize())
    if name.endswith("limits") and "chirp_mass" in table.meta and "distance" in columns:
        title += f". The distances are for a chirp mass of {table.meta['chirp_mass']:.3g} M☉"
    return PrintedTable(title, table, columns, name)


def _heading(table: str, column: Any) -> str:
    words = _HEADINGS.get(f"{table}.{column.name}", _HEADINGS.get(column.name))
    unit = "" if "mjd" in column.name else str(column.unit or "")
    return (words or _in_words(column.name)) + (f" ({_UNITS.get(unit, unit)})" if unit else "")


def _in_words(name: str) -> str:
    text = f" {name.replace('_', ' ')} "
    for ours, theirs in _WORDS.items():
        text = text.replace(f" {ours} ", f" {theirs} ")
    return text.strip()


def _style(column: Any) -> str:
    if column.dtype.kind != "f":
        return "," if column.dtype.kind in "iu" else "s"
    if column.name.endswith(_FRACTIONS) and not column.name.startswith("false_alarm"):
        return PERCENT
    if column.name.startswith(("log_bayes_factor", "log10")):
        return "z.2f"
    return ".3f" if column.unit in ("d", "deg") else ".4g" if column.unit == "nHz" else NUMBER
