"""Every route that wideband DMs take, against the dense covariance of TOAs and DMs together."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats

import bilby_nullstream as bn
from bilby_nullstream.data.dm_measurements import DMMeasurements
from bilby_nullstream.data.selection import pulsar_at_rows
from bilby_nullstream.io.noise.noise_keys import noise_dictionary
from bilby_nullstream.noise import components
from bilby_nullstream.noise.fitting.pulsar_fit import FITTED_KINDS, fit_pulsar
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.outliers import OutlierTest
from bilby_nullstream.simulation.arrays import with_new_noise

DAY, FREQUENCY = 86400.0, 1.3e-8
NOISE = bn.NoiseModel(
    white={"high": bn.WhiteNoise(1.2)},
    power_laws=(
        bn.PowerLaw(-13.6, 3, 6),
        bn.PowerLaw(-13.1, 2.5, 8, chromatic_index=2),
        bn.PowerLaw(-14.2, 2, 4, chromatic_index=4),
    ),
    dips=(bn.Dip(2e-6, 55000 * DAY, 90 * DAY, 2), bn.Dip(1e-6, 56000 * DAY, 50 * DAY, 1)),
    dm_white={"low": bn.WhiteNoise(2.0), "high": bn.WhiteNoise(1.0, tnequad=2e-4)},
)


def dense(pulsar):
    """The design matrix, the covariance and the known delays of [TOAs | DMs], with DMs in ms."""
    measured, plain = pulsar.dm_measurements, replace(pulsar, dm_measurements=None)
    rows, to_dm = measured.rows, 1e-3 * 2.41e-4 * pulsar.radio_frequencies[:, None] ** 2

    def both(columns, is_dispersive):
        return np.vstack([columns, (to_dm * columns * is_dispersive)[rows]])

    offsets = np.vstack([0 * measured.offsets, measured.offsets[rows]])
    design = np.hstack([both(pulsar.design_matrix, measured.is_dispersive), offsets])
    white = [pulsar.noise.dm_white.get(name, bn.WhiteNoise()) for name in pulsar.backends]
    of_dms = [(x.efac * e) ** 2 + x.tnequad**2 for x, e in zip(white, measured.errors, strict=True)]
    covariance = np.diag([*components.white_variances(plain), *1e-6 * np.array(of_dms)[rows]])
    for law in components.low_rank_terms(plain):
        columns = components.term_columns(law, plain, plain.toas.min())
        columns = both(columns, law.chromatic_index == 2)
        covariance += columns * components.term_variances(law) @ columns.T
    known = np.zeros(len(design))
    for dip in pulsar.noise.dips:
        delay = components.deterministic_delays(replace(plain, noise=bn.NoiseModel(dips=(dip,))))
        known += both(delay[:, None], dip.chromatic_index == 2)[:, 0]
    return design, covariance, known


def whitening(pulsar):
    """The whitened data, what whitens a series of TOAs, and ln det, all less the timing model."""
    design, covariance, known = dense(pulsar)
    blind = linalg.null_space((design / np.linalg.norm(design, axis=0)).T, rcond=1e-9)
    root = np.linalg.cholesky(blind.T @ covariance @ blind)
    whiten, measured = np.linalg.solve(root, blind.T), pulsar.dm_measurements
    data = np.concatenate([pulsar.residuals, 1e-3 * measured.residuals[measured.rows]]) - known
    return whiten @ data, whiten[:, : len(pulsar.toas)], 2 * np.log(root.diagonal()).sum()


def wideband(bins, count=60, noise=NOISE, seed=0, name="J1857+0943"):
    """With so many DMX ``bins``, a free DM, a jump in each receiver's DMs, and two DMs missing."""
    rng = np.random.default_rng(seed)
    toas, is_low = np.sort(rng.uniform(53000, 58000, count)) * DAY, np.arange(count) % 2 == 0
    radio = np.where(is_low, 820.0, 1400.0) + rng.uniform(-30, 30, count)
    steps = np.arange(count)[:, None] * bins // count == np.arange(bins)
    dispersive = np.column_stack([np.ones(count), steps]) / radio[:, None] ** 2
    errors = np.where(np.isin(np.arange(count), [3, 8]), np.nan, rng.uniform(1e-4, 3e-4, count))
    measured = DMMeasurements(0 * errors, errors, np.arange(bins + 4) > 2, np.c_[is_low, ~is_low])
    pulsar = bn.Pulsar(
        *(name, 4.96, 0.17, toas, np.zeros(count), rng.uniform(2e-7, 5e-7, count), radio),
        np.where(is_low, "low", "high"),
        np.hstack([np.vander(toas / 1e8 - 48, 3), dispersive]),
        noise,
        dm_measurements=measured,
    )
    design, covariance, known = dense(pulsar)
    data = known + np.linalg.cholesky(covariance) @ rng.standard_normal(len(known))
    data += design / np.linalg.norm(design, axis=0) @ rng.normal(0, 1e-6, design.shape[1])
    dms = 0 * errors
    dms[measured.rows] = 1e3 * data[count:]
    return replace(pulsar, residuals=data[:count], dm_measurements=replace(measured, residuals=dms))


def waves(pulsar, array):
    phases = 2 * np.pi * FREQUENCY * (pulsar.toas - array.reference_time)
    return np.c_[np.sin(phases), np.cos(phases)]


@pytest.mark.parametrize("bins", [0, 12, 60])
def test_the_weighting_and_the_reduced_data_are_the_dense_ones(bins):
    pulsar = wideband(bins)
    array = bn.PulsarArray([pulsar])
    weighting, (data, whiten, log_determinant) = InnerProduct(array), whitening(pulsar)
    signal = whiten @ waves(pulsar, array)
    assert (weighting.chi2, weighting.fits[0].dof) == (pytest.approx(data @ data), len(data))
    for products in (
        weighting.products(FREQUENCY),
        weighting.products(FREQUENCY, weighting.residuals),
    ):
        np.testing.assert_allclose(products.x[0], data @ signal, rtol=1e-6)
        np.testing.assert_allclose(products.y[0], signal.T @ signal, rtol=1e-6)
    test = OutlierTest(pulsar, [])
    assert (test.fit.chi2, test.fit.dof) == (pytest.approx(data @ data, rel=2e-3), len(data))

    laws = (replace(law, log10_amplitude=law.log10_amplitude + 0.3) for law in NOISE.power_laws)
    other = replace(pulsar, noise=replace(NOISE, power_laws=tuple(laws), dm_white={}))
    other_data, _, other_determinant = whitening(other)
    gain = InnerProduct(bn.PulsarArray([other]), weighting).log_noise_likelihood
    expected = data @ data + log_determinant - other_data @ other_data - other_determinant
    assert gain - weighting.log_noise_likelihood == pytest.approx(expected / 2)


def test_one_dmx_a_toa_leaves_nothing_without_the_measurements():
    array = bn.PulsarArray([wideband(60)])
    without = bn.PulsarArray([replace(array.pulsars[0], dm_measurements=None)])
    assert InnerProduct(array).products(FREQUENCY).y[0, 0, 0] > 1e12
    assert InnerProduct(without).products(FREQUENCY).y[0, 0, 0] < 1


def test_simulated_toas_are_drawn_given_the_dms():
    array, draws = bn.PulsarArray([pulsar := wideband(12)]), 100
    chi2 = []
    for seed in range(draws):
        data = whitening(with_new_noise(array, seed).pulsars[0])[0]
        chi2.append(data @ data - components.dm_fit(pulsar).chi2)
    dof = draws * (len(data) - components.dm_fit(pulsar).dof)
    assert 0.0005 < stats.chi2.cdf(sum(chi2), dof) < 0.9995


def test_the_fit_finds_dm_noise_the_dms_errors_and_their_outliers():
    truth = replace(NOISE, power_laws=(bn.PowerLaw(-13.0, 2.5, 30, 2),), dips=())
    pulsar = wideband(0, 240, truth)
    pulsar.dm_measurements.residuals[100] += 0.01
    fit = fit_pulsar(replace(pulsar, noise=bn.NoiseModel()), FITTED_KINDS, [], pulsar.span)
    found = {(one.name, one.backend): one for one in fit.parameters}
    for key, value in {("dm_gp_log10_A", ""): -13.0, ("efac", "high"): 1.2}.items():
        assert abs(found[key].value - value) < 3.3 * found[key].error
    assert fit.outliers.rows.tolist() == [100] and len(fit.whitened) == 240
    assert [law.kind for law in fit.noise.power_laws] == ["dm"]
    kept = pulsar_at_rows(replace(pulsar, noise=fit.noise), np.arange(240) != 100)
    fitted, true = (InnerProduct(bn.PulsarArray([x])) for x in (kept, replace(kept, noise=truth)))
    assert fitted.fits[0].fits and fitted.log_noise_likelihood > true.log_noise_likelihood - 3


def test_a_fit_keeps_the_terms_that_it_does_not_fit():
    noise = replace(NOISE, selected_white={bn.Selection(band=(0, 1000)): bn.WhiteNoise(1.1)})
    pulsar = wideband(12, noise=noise)
    fitted = fit_pulsar(pulsar, ["efac"], [], pulsar.span).noise
    assert replace(fitted, white=noise.white, dm_white=noise.dm_white) == noise
    assert fitted.dm_white["high"].tnequad == pytest.approx(2e-4)


def test_joined_releases_add_up_and_are_saved_whole(tmp_path):
    noise = replace(NOISE, power_laws=NOISE.power_laws[1:])
    parts = [wideband(bins, noise=noise, seed=bins) for bins in (12, 60)]
    array = bn.combine(*(bn.PulsarArray([one]) for one in parts), names=["a", "b"])
    bn.write_array(array, tmp_path)
    whitened = [whitening(one) for one in parts]
    signals = [
        whiten @ waves(one, array) for one, (_, whiten, _) in zip(parts, whitened, strict=True)
    ]
    for same in (array, bn.read_array(tmp_path)):
        weighting = InnerProduct(same)
        assert weighting.chi2 == pytest.approx(sum(data @ data for data, *_ in whitened))
        assert weighting.fits[0].dof == sum(len(data) for data, *_ in whitened)
        y = weighting.products(FREQUENCY).y[0]
        np.testing.assert_allclose(y, sum(one.T @ one for one in signals), rtol=1e-6)


def test_a_range_of_dates_and_a_noise_dictionary_keep_them(tmp_path):
    pulsar = wideband(12)
    (tmp_path / "noise.json").write_text(json.dumps(noise_dictionary(pulsar.name, NOISE)))
    bare = replace(pulsar, noise=bn.NoiseModel())
    array = bn.read_array(bare, tmp_path / "noise.json", from_mjd=54500)
    data = whitening(pulsar_at_rows(pulsar, pulsar.toas >= 54500 * DAY))[0]
    assert InnerProduct(array).chi2 == pytest.approx(data @ data) and not array.warnings


def test_a_released_wideband_file_opens_whole():
    (pulsar,) = array = bn.read_array(Path(__file__).parents[1] / "released/5/array")
    data = whitening(wideband(12))[0]
    assert pulsar.noise == NOISE and InnerProduct(array).chi2 == pytest.approx(data @ data)
