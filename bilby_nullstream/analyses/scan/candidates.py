"""The peaks of a search's spectrum."""

from collections.abc import Iterator, Sequence

import numpy as np
from astropy.table import Table

from bilby_nullstream._typing import Array
from bilby_nullstream.model.search import Peak
from bilby_nullstream.noise.inner_product import InnerProduct, sinusoids
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.signals.circular.earth_term.spectrum import TwoFeSpectrum

_COLUMNS = {
    "frequency": ("Hz", "of the peak in 2Fe, or in ln B if that was sampled"),
    "two_fe": (None, "the largest on the sky"),
    "log_bayes_factor": (None, "were this frequency, or its band, known beforehand"),
    "probability": (None, "this peak's share of the posterior over frequency"),
    "false_alarm_probability": (None, "that a whole search of noise holds a peak of this ln B"),
    "ra": ("deg", "of the best Earth term, which pulsar terms can move far from the binary"),
    "dec": ("deg", ""),
    "note": (None, "'sidelobe' of the loudest, or at the 'edge' of what is searched"),
}
_STANDS_OUT = 40.0  # a 2Fe below this has no sidelobes to speak of


def peak_table(spectrum: Table, peaks: Sequence[Peak], fixed: TwoFeSpectrum) -> Table:
    """One row for each peak."""
    tops, log_b, stretches, at_edge = zip(*peaks, strict=True)
    found, is_sidelobe = fixed.maxima(np.array(tops)), _sidelobes(np.array(tops), fixed)
    is_sidelobe[0] = False  # a heavy binary's pulsar terms can have more 2Fe than it has itself
    columns = {
        "frequency": tops,
        "two_fe": found.two_fe,
        "log_bayes_factor": log_b,
        "probability": [spectrum["probability"][rows].sum() for rows in stretches],
        "false_alarm_probability": np.full(len(peaks), np.nan),
        "ra": np.degrees(found.ra),
        "dec": np.degrees(found.dec),
        "note": np.where(is_sidelobe, "sidelobe", np.where(at_edge, "edge", "")),
    }
    return described_table(columns, _COLUMNS)


def peak_warnings(spectrum: Table, found: Table, has_evidence: bool) -> Iterator[str]:
    """Of a loudest peak at the edge of the search, or a louder one where it is blind."""
    if has_evidence and found["note"][0] == "edge" and len(spectrum) > 1:
        yield (
            "the loudest peak is at the edge of what was searched, so its true frequency may lie "
            "beyond. At the lowest frequencies, suspect red noise that is not modelled"
        )
    hidden = spectrum[spectrum["blind"]]
    if len(hidden) and hidden["two_fe"].max() > found["two_fe"].max() + 10:
        frequency = hidden["frequency"][hidden["two_fe"].argmax()]
        yield f"the largest 2Fe is at {frequency * 1e9:.4g} nHz, which is blind and so not ranked"


def without_sinusoid(weighting: InnerProduct, frequency: float) -> list[Array]:
    """Each pulsar's residuals, less its own best sinusoid of this frequency."""
    array, at = weighting.array, np.array([frequency])
    fits = zip(
        array, weighting.residuals, weighting.products(frequency).coefficients(), strict=True
    )
    return [
        residuals - sinusoids(pulsar.toas - array.reference_time, at) @ fit
        for pulsar, residuals, fit in fits
    ]


def _sidelobes(frequencies: Array, fixed: TwoFeSpectrum) -> Array:
    """The peaks that lose most of their 2Fe when each pulsar's fit to the loudest is removed."""
    weighting, found = fixed.weighting, fixed.maxima(frequencies)
    array, loudest = weighting.array, int(found.two_fe.argmax())
    if found.two_fe[loudest] < _STANDS_OUT:
        return np.zeros(len(frequencies), bool)
    cleaned = without_sinusoid(weighting, frequencies[loudest])
    left = [
        EarthTermLikelihood(products, array.positions).two_fe(ra, dec)
        for products, ra, dec in zip(
            weighting.spectrum(frequencies, cleaned), *found[1:], strict=True
        )
    ]
    return (np.array(left) < found.two_fe / 2) & (np.arange(len(left)) != loudest)
