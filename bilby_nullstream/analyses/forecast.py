"""How loud a source would be, and how well it would be located, wherever it lay on the sky."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError, ResultWarning
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_range, check_temperature
from bilby_nullstream.data.noise_model import Background
from bilby_nullstream.data.source import Source
from bilby_nullstream.inference.sensitivity import Sensitivity, fixed_weighting, gains
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.results import caveats
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.refinement import check_nside

DEFAULT_SNR = 10.0
MAX_NSIDE = 64
MAX_SNR = 1e4
OBSERVED_BACKGROUND = Background(-14.6)  # about what the arrays reported in 2023
_PRIOR_REACH = 30  # the paper's prior ends this far above its source
_FAINT_SNR = 7


class Outlook(NamedTuple):
    """A source, the directions where it is tried, and how its maps are made."""

    source: Source
    ra: Array
    dec: Array
    temperature: float
    draws: int

    @property
    def prior(self) -> AmplitudePrior:
        """The paper's, made wider if it would cut into the source."""
        widest = min(_PRIOR_REACH * self.source.amplitude, 1e-6)
        return AmplitudePrior.flat(0.0, max(AmplitudePrior().maximum, widest))

    def source_at(self, index: int) -> Source:
        return replace(self.source, ra=float(self.ra[index]), dec=float(self.dec[index]))

    def area(self, array: Sensitivity, index: int, rng: np.random.Generator | None) -> float:
        """Ω90 in one direction: of data with no noise in them, or else the mean over draws."""
        source = self.source_at(index)
        observed = [array.observe(source, noise) for noise in [rng] * self.draws or [None]]
        maps = (array.skymap(data, self.temperature, self.prior) for data in observed)
        return float(np.mean([skymap.credible_area(0.9) for skymap in maps]))


@dataclass(frozen=True, eq=False)
class Forecast:
    """``table`` has a row for each array and direction, and ``summary`` one for each array.

    ``gain`` is an array's Ω90 over the first array's, and ``normalised_gain`` is that at equal SNR.
    ``backgrounds`` says, for each array, whether one was included and what difference it makes.
    """

    table: Table
    summary: Table
    backgrounds: dict[str, str]
    warnings: tuple[str, ...]
    outlook: Outlook
    weightings: dict[str, NoiseWeighting]

    @property
    def source(self) -> Source:
        """The source that was moved over the sky, with the amplitude that was used."""
        return self.outlook.source


def forecast(
    arrays: PulsarArray | Mapping[str, PulsarArray],
    frequency: float,
    *,
    amplitude: float | None = None,
    snr: float | None = None,
    cos_iota: float = 1.0,
    psi: float = 0.0,
    phase: float = 0.0,
    position: tuple[float, float] | None = None,
    nside: int = 4,
    draws: int = 0,
    temperature: float = 1.0,
    seed: int = 0,
    workers: Workers = 1,
    journal: PathLike | None = None,
    progress: bool = False,
) -> Forecast:
    """The SNR and 90% area of an Earth-term source, for one array or for several by name.

    The source is put at each pixel centre of ``nside``, or only at ``position`` (ra, dec in
    radians). Its ``amplitude`` is A = 2h; or else its mean SNR in the first array is ``snr``, by
    default 10. Areas are those of data that hold the signal alone, or means over ``draws`` of the
    noise. Only the arrays' times and noise models are used, and not their residuals.
    """
    named = {"array": arrays} if isinstance(arrays, PulsarArray) else dict(arrays)
    if not named:
        raise InputError("a forecast needs at least one array")
    if amplitude is not None and snr is not None:
        raise InputError("give the source's amplitude or its SNR, not both")
    check_range("a forecast's nside", nside, 1, MAX_NSIDE)
    check_range("the number of noise draws", draws, 0, 1000)
    check_temperature(temperature)
    source = Source(*(position or (0.0, 0.0)), frequency, 1e-14, cos_iota, psi, phase)
    ra, dec = pixels.centres(pixels.whole_sky(check_nside(nside)))
    if position is not None:
        ra, dec = np.array([[source.ra % (2 * np.pi)], [source.dec]])

    weightings = {name: fixed_weighting(array) for name, array in named.items()}
    seen = {name: Sensitivity.of(weighting, frequency) for name, weighting in weightings.items()}
    outlook = _with_loudness(Outlook(source, ra, dec, temperature, draws), seen, amplitude, snr)
    settings = {
        **{key: value for key, value in asdict(source).items() if key in ("cos_iota", "psi")},
        "frequency": frequency,
        "phase": phase,
        "position": position,
        "nside": None if position else nside,
        "draws": draws,
        "temperature": temperature,
        "data_fingerprint": fingerprint(list(named.items()), amplitude, snr),
    }
    areas = run_campaign(
        _area,
        [(name, index) for name in seen for index in range(len(ra))],
        (outlook, seen),
        seed=seed,
        journal=journal,
        settings=settings,
        workers=workers,
        progress="source positions" if progress else None,
    )
    backgrounds = {name: _background_line(one, outlook) for name, one in weightings.items()}
    meta = {**settings, "amplitude": outlook.source.amplitude, "seed": seed}
    table = _table(outlook, seen, np.reshape(areas, (len(seen), -1)))
    table.meta.update(meta, backgrounds=backgrounds)
    doubts = tuple(_doubts(table, weightings, outlook))
    for doubt in doubts:
        warnings.warn(doubt, ResultWarning, stacklevel=2)
    return Forecast(table, _summary(table, named), backgrounds, doubts, outlook, weightings)


def _with_loudness(
    outlook: Outlook, seen: dict[str, Sensitivity], amplitude: float | None, snr: float | None
) -> Outlook:
    source = outlook.source
    per_amplitude = [
        array.snr_at(source, outlook.ra, outlook.dec) / source.amplitude for array in seen.values()
    ]
    if amplitude is None:
        snr = DEFAULT_SNR if snr is None else snr
        check_range("the SNR", snr, 0.01, MAX_SNR)
        if not per_amplitude[0].mean() * 1e-8 > snr:
            raise InputError(
                f"no amplitude reaches SNR {snr:g}: the array is blind at {source.frequency:g} Hz"
            )
        amplitude = float(snr / per_amplitude[0].mean())
    check_range("the source's amplitude", amplitude, 1e-20, 1e-8)
    check_range("the source's highest SNR", amplitude * np.max(per_amplitude), 0, 10 * MAX_SNR)
    return outlook._replace(source=replace(source, amplitude=amplitude))


def _area(
    shared: tuple[Outlook, dict[str, Sensitivity]], job: tuple[str, int], rng: np.random.Generator
) -> float:
    outlook, seen = shared
    return outlook.area(seen[job[0]], job[1], rng)


def _table(outlook: Outlook, seen: dict[str, Sensitivity], areas: Array) -> Table:
    source, ra, dec = outlook[:3]
    snrs = np.array([array.snr_at(source, ra, dec) for array in seen.values()])
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"snr": snrs, "area_90": areas, **gains(areas, snrs, areas[0], snrs[0])}
    return Table(
        {
            "array": np.repeat(list(seen), len(ra)),
            "ra": np.tile(np.degrees(ra), len(seen)),
            "dec": np.tile(np.degrees(dec), len(seen)),
            **{name: np.ravel(values) for name, values in columns.items()},
        },
        units={"ra": "deg", "dec": "deg", "area_90": "deg2"},
    )


def _summary(table: Table, arrays: dict[str, PulsarArray]) -> Table:
    rows: list[dict[str, Any]] = []
    for name, array in arrays.items():
        sky = table[table["array"] == name].as_array()
        rows.append(
            {
                "array": name,
                "pulsars": len(array),
                "has_background": array.background is not None,
                "mean_snr": sky["snr"].mean(),
                "mean_area_90": sky["area_90"].mean(),
                "median_area_90": np.median(sky["area_90"]),
                "least_area_90": sky["area_90"].min(),
                "greatest_area_90": sky["area_90"].max(),
                "mean_gain": sky["gain"].mean(),
                "mean_normalised_gain": sky["normalised_gain"].mean(),
            }
        )
    units = {column: "deg2" for column in rows[0] if "area" in column}
    return Table(rows=rows, units=units, meta=table.meta)


def _background_line(weighting: NoiseWeighting, outlook: Outlook) -> str:
    array, (source, ra, dec) = weighting.array, outlook[:3]
    other = replace(array, background=None if array.background else OBSERVED_BACKGROUND)
    powers = [
        np.mean(Sensitivity.of(one, source.frequency).snr_at(source, ra, dec) ** 2)
        for one in (weighting, NoiseWeighting(other, weighting))
    ]
    factor = f"{max(powers) / min(powers):,.1f}" if min(powers) > 0 else "an unknown factor"
    if array.background:
        return f"INCLUDED: {caveats.assumptions(array, False)[1]}. It divides SNR² by {factor}"
    line = (
        f"NOT INCLUDED. One of log10 A = {OBSERVED_BACKGROUND.log10_amplitude:g} "
        f"would divide SNR² by {factor}"
    )
    if any(law.kind == "red" for pulsar in array for law in pulsar.noise.power_laws):
        line += ", though red noise that was fitted pulsar by pulsar may hold it already"
    return line


def _doubts(table: Table, weightings: dict[str, NoiseWeighting], outlook: Outlook) -> list[str]:
    doubts = []
    for name, weighting in weightings.items():
        own = caveats.blindness(weighting, outlook.source.frequency)
        faint = np.mean(table["snr"][table["array"] == name] < _FAINT_SNR)
        if faint >= 0.25 and not outlook.draws:
            own.append(
                f"the SNR is below {_FAINT_SNR} in {faint:.0%} of the directions, where the area "
                "depends strongly on the noise; --draws averages over it"
            )
        doubts += [f"{name}: {doubt}" if len(weightings) > 1 else doubt for doubt in own]
    return doubts
