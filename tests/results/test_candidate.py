"""A candidate's signals and waveform, and the truth beside a result."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.polynomial import chebyshev

import bilby_nullstream as bn
from bilby_nullstream.noise import components
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.antenna import pulsar_delays
from bilby_nullstream.physics.binary import binary_at
from bilby_nullstream.physics.constants import DAY, YEAR
from bilby_nullstream.plot.corner import plot_corner
from bilby_nullstream.results import candidate
from bilby_nullstream.sampling.draws import Draws

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

NOISE = bn.simulate_array(5, toas=60, uneven=True, timing_model=True, seed=2)
NOISE = replace(NOISE, reference_time=NOISE.start + YEAR)  # far from the middle of the data
SOURCE = bn.Source(1.0, 0.3, 2e-8, 1e-14, 0.6, 0.4, 2.0, 3e9)


@pytest.fixture(scope="module")
def found():
    data = bn.inject(NOISE, SOURCE, snr=12)
    return bn.localise(data, 2e-8, model="paper", pulsar_term=True, draws=200)


def test_a_phase_that_follows_from_the_distance_changes_nothing():
    distances = np.linspace(0.5, 2, 5)
    delays = pulsar_delays(SOURCE.ra, SOURCE.dec, NOISE.positions, distances)
    phases = dict(zip(NOISE.names, binary_at(-delays, vars(SOURCE))["phase"], strict=True))
    own = replace(SOURCE, pulsar_distances=1000 * distances * u.pc, pulsar_phases=phases)
    plain = bn.signal_residuals(NOISE, SOURCE, distances)
    np.testing.assert_allclose(bn.signal_residuals(NOISE, own), plain, atol=1e-15)
    turned = replace(own, pulsar_phases=np.array([*phases.values()]) + np.pi)
    earth = bn.signal_residuals(NOISE, replace(SOURCE, pulsar_term=False))
    both = np.add(plain, bn.signal_residuals(NOISE, turned))
    np.testing.assert_allclose(both / 2, earth, atol=1e-15)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"pulsar_phases": [1, 2]}, "2 pulsar_phases for 5 pulsars"),
        ({"pulsar_distances": {"SIM0000": 1.0}}, "lack SIM0001"),
        ({"pulsar_distances": [-1] * 5}, "pulsar_distances in kpc"),
        ({"pulsar_phases": [np.nan] * 5}, "pulsar_phases in rad"),
        ({"pulsar_phases": 1.0}, "one number for each pulsar"),
    ],
)
def test_bad_pulsar_terms_are_refused(given, message):
    with pytest.raises(bn.InputError, match=message):
        bn.inject(NOISE, replace(SOURCE, **given))


def test_a_saved_draw_is_the_signal_that_the_sampler_weighed(found, tmp_path):
    names = {path.name for path in found.save(tmp_path)}
    assert {"corner.png", "waveform.png", "waveform.ecsv", "signals.ecsv"} <= names
    saved, samples = Table.read(tmp_path / "signals.ecsv"), found.posterior.samples
    for row in saved[:5]:
        is_it = (samples["pulsar_distance"] == row["pulsar_distances"]).all(axis=1)
        series = found.posterior.series(Draws(samples.at(is_it).columns))[:, 0]
        ours = bn.signal_residuals(NOISE, bn.Source.from_draw(row))
        for pulsar, own, terms in zip(NOISE, ours, series, strict=True):
            x = 2 * (pulsar.toas - NOISE.start) / NOISE.span - 1
            np.testing.assert_allclose(own, chebyshev.chebval(x, terms), atol=1e-12)
    with pytest.raises(bn.InputError, match="table of signals"):
        bn.Source.from_draw(found.tables()["draws"][0])


def test_the_band_is_that_of_the_draws_one_by_one(found):
    tables = found.tables()
    band = tables["waveform"][tables["waveform"]["name"] == NOISE.names[3]]
    times, ones = np.array(band["mjd"]) * DAY, np.ones(len(band))
    pulsar = bn.Pulsar(NOISE.names[3], NOISE.pulsars[3].ra, NOISE.pulsars[3].dec, times, ones, ones)
    alone = bn.PulsarArray([pulsar], reference_time=NOISE.reference_time)
    each = [bn.signal_residuals(alone, bn.Source.from_draw(row))[0] for row in tables["signals"]]
    points = np.quantile(each, [0.05, 0.5, 0.95], axis=0)
    np.testing.assert_allclose([band[x] for x in ("low", "median", "high")], points, atol=1e-14)
    true = bn.signal_residuals(alone, found._array.injected[0].source)[0]
    np.testing.assert_allclose(band["injected"], true, atol=1e-14)


def test_binned_residuals_are_those_of_a_dense_fit():
    array = bn.simulate_array(
        1, toas=40, uneven=True, timing_model=True, red_noise=bn.PowerLaw(-13, 3)
    )
    pulsar, signal = array.pulsars[0], bn.signal_residuals(array, SOURCE)[0]
    (law,), design = components.low_rank_terms(pulsar), pulsar.design_matrix
    basis = np.hstack([design, components.term_columns(law, pulsar, array.start)])
    weights, priors = pulsar.errors**-2.0, np.r_[0, 0, 0, 1 / components.term_variances(law)]
    normal = basis.T * weights @ basis + np.diag(priors)
    fit = basis @ np.linalg.solve(normal, basis.T * weights @ (pulsar.residuals - signal))
    binned = candidate._binned(InnerProduct(array).pulsars[0], pulsar.residuals, signal, 2 * YEAR)
    first = pulsar.toas < array.start + 2 * YEAR
    mean = np.average((pulsar.residuals - fit)[first], weights=weights[first])
    assert binned["residual"][0] == pytest.approx(mean, rel=1e-6, abs=0)
    assert binned["residual_error"][0] == pytest.approx(weights[first].sum() ** -0.5, abs=1e-18)


def test_the_corner_plot_has_h_and_the_truth(found):
    amplitudes = np.linspace(4e-14, 8e-14, 100)
    (panel,) = plot_corner(
        {"": {"amplitude": amplitudes}}, ["amplitude"], {"amplitude": 6e-14}
    ).axes
    assert panel.get_xlabel() == "$h$ [$10^{-14}$]"
    assert panel.get_xlim() == pytest.approx((2, 4), abs=0.01)
    assert panel.lines[0].get_xdata()[0] == pytest.approx(3)
    truth = found.summary.details["truth"]
    assert truth["searched_area"] == found.crossmatch(SOURCE.ra, SOURCE.dec).searched_area
    assert dict(found.rows())["Chirp mass"].endswith("injected 3e+09")


def test_the_truth_follows_the_data_and_no_further(tmp_path):
    data = bn.inject(
        NOISE, [replace(SOURCE, pulsar_phases=range(5)), bn.Source(4, -1, 9e-9)], snr=9
    )
    bn.write_array(data, tmp_path)
    assert bn.read_array(tmp_path).injected == bn.read_array(data).injected == data.injected
    fewer = bn.read_array(tmp_path, exclude=NOISE.names[0])
    assert list(fewer.injected[0].source.pulsar_phases.values()) == [1, 2, 3, 4]
    assert not data.with_residuals([one.residuals for one in NOISE]).injected
    assert len(bn.simulate(data, residuals="new").array.injected) == 1
    result = bn.localise(fewer, 9e-9, model="paper", nside=4)
    assert result.summary.details["truth"]["ra"] == 4 and len(result.settings["injected"]) == 2
    assert "Injected" not in dict(bn.localise(NOISE, 9e-9, model="paper", nside=4).rows())
