from dataclasses import replace

import dense
import numpy as np
import pytest
from noisy_pulsars import DM, RED, WHITE, noisy_array, shifted, with_binary, without_models

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.noise import components
from bilby_nullstream.noise.columns import Block
from bilby_nullstream.noise.outliers import backend_epochs, find_outliers, without_outliers
from bilby_nullstream.noise.precision import Gram, Precision, TimedResiduals
from bilby_nullstream.noise.white_stage import Whitener
from bilby_nullstream.results.objections import outlier_warnings


def precision_of(pulsar):
    data, terms = TimedResiduals(pulsar), components.low_rank_terms(pulsar)
    columns = data.with_columns([Block(components.term_columns(x, pulsar, 0)) for x in terms])
    gram = Gram(Whitener.of(pulsar), columns, data.timing)
    return Precision(gram, np.concatenate([[], *map(components.term_variances, terms)]))


@pytest.mark.parametrize("laws", [(), (RED, DM)])
@pytest.mark.parametrize("has_timing_model", [False, True])
def test_the_precision_is_the_dense_inverse(laws, has_timing_model):
    (pulsar,) = noisy_array(epochs=40, laws=laws)
    if not has_timing_model:
        pulsar = replace(pulsar, design_matrix=np.empty(0))
    plain, ours = dense.precision(bn.PulsarArray([pulsar])), precision_of(pulsar)
    epochs = backend_epochs(pulsar)[0]
    np.testing.assert_allclose(ours.weighted, plain @ pulsar.residuals, rtol=1e-6)
    np.testing.assert_allclose(ours.diagonal, plain.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(ours.group_weights(epochs), np.diag(epochs @ plain @ epochs.T), 1e-7)
    for frequency, chi2, weight in zip(
        *ours.periodogram(pulsar.toas, np.r_[4e-9, 9e-8]), strict=True
    ):
        x, y = dense.products(bn.PulsarArray([pulsar]), frequency)
        assert chi2 == pytest.approx(x @ np.linalg.solve(y, x), rel=1e-4)
        assert weight == pytest.approx(np.trace(y) / 2, rel=1e-4)


def test_noise_alone_has_no_outliers():
    assert find_outliers(noisy_array(10, laws=(RED, DM))) == {}
    assert outlier_warnings({}) == []


def test_errors_that_are_all_too_small_make_no_outliers():
    array = noisy_array(3, white={"A": bn.WhiteNoise(6.0), "B": bn.WhiteNoise(ecorr=2e-6)})
    assert find_outliers(without_models(array)) == {}


@pytest.mark.parametrize("frequency", [5e-9, 3e-8, 1e-7])
def test_a_loud_binary_makes_no_outliers_and_hides_none(frequency):
    array = with_binary(noisy_array(4), frequency, snr=300)
    assert find_outliers(array) == {}
    assert find_outliers(shifted(array, 77, 3e-5))["SIM0000"].rows.tolist() == [77]


def test_an_outlier_is_as_far_out_as_the_other_toas_say():
    array = shifted(noisy_array(2, epochs=40, laws=(RED,)), 50, -8e-6)
    plain = dense.precision(bn.PulsarArray(array.pulsars[:1]))
    expected = (plain @ array.pulsars[0].residuals)[50] / plain[50, 50] ** 0.5
    ((name, found),) = find_outliers(array).items()
    assert (name, found.rows.tolist(), found.whole_epoch.tolist()) == ("SIM0000", [50], [False])
    assert found.sigmas[0] == pytest.approx(expected, rel=0.2)


def test_a_huge_outlier_drags_no_others_along_and_an_epoch_goes_whole():
    array = shifted(shifted(noisy_array(laws=(RED,)), 301, 3e-3), slice(80, 84), 4e-6)
    found = find_outliers(array)["SIM0000"]
    assert found.rows.tolist() == [80, 81, 82, 83, 301]
    assert found.whole_epoch.tolist() == [True] * 4 + [False]


def test_overlapping_ecorrs_are_allowed_for():
    band = {bn.Selection(band=(0, 1700)): bn.WhiteNoise(ecorr=5e-7)}
    (pulsar,) = noisy_array(epochs=30)
    pulsar = replace(pulsar, noise=bn.NoiseModel(WHITE, selected_white=band))
    basis, variances = components.ecorr_basis(pulsar)
    covariance = np.diag(components.white_variances(pulsar)) + basis * variances @ basis.T
    identity = np.eye(len(covariance))
    np.testing.assert_allclose(Whitener.of(pulsar).solve(covariance), identity, atol=1e-10)


def test_outliers_leave_the_noise_draws_and_keep_the_modes():
    array = shifted(noisy_array(2, laws=(RED,)), 0, 2e-5)
    array = replace(array, noise_draws=[[pulsar.noise for pulsar in array]])
    cut = without_outliers(array, find_outliers(array))
    assert [len(pulsar.toas) for pulsar in cut] == [599, 600]
    assert cut.noise_draws[0][0].power_laws[0].span == array.pulsars[0].span
    assert cut.reference_time == array.reference_time
    assert "SIM0000 (1)" in cut.notes[-1]


def test_python_and_the_commands_can_drop_outliers(tmp_path, capsys):
    bn.write_array(shifted(noisy_array(3), 9, 2e-5), tmp_path / "data")
    (warning,) = outlier_warnings(find_outliers(bn.read_array(tmp_path / "data")))
    assert "SIM0000 has 1 outlying TOA" in warning and "drop_outliers=True" in warning
    assert len(bn.read_array(tmp_path / "data", drop_outliers=True).pulsars[0].toas) == 599
    options = ["--drop-outliers", "--outdir", str(tmp_path / "out")]
    assert main(["inspect", str(tmp_path / "data"), *options]) == 0
    assert "1,799 TOAs" in capsys.readouterr().out


def test_nanograv_has_outliers_in_j0437(data_folder):
    noise = data_folder / "ng15/v1p1_all_dict.json"
    array = bn.read_array(data_folder / "ng15_60/J0437-4715.hdf5", noise)
    assert 20 <= np.sum(np.abs(find_outliers(array)["J0437-4715"].sigmas) > 6) <= 30
