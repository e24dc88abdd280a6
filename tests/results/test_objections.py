"""Evidence that rests on one pulsar, on a misfit or on a background is no detection."""

from dataclasses import replace

import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import QUICK, solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.results.objections import check_detection
from bilby_nullstream.signals.circular.signal import EARTH_TERM, WITH_PULSAR_TERMS

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

FREQUENCY = 8e-9
SOURCE = bn.Source(ra=1.0, dec=0.3, frequency=FREQUENCY, pulsar_term=False)
PRIOR = bn.AmplitudePrior.log_uniform()


def quiet(pulsars=6, seed=1, **others):
    return bn.simulate_array(pulsars, toas=60, timing_model=True, seed=seed, **others)


def added(array, index, series):
    residuals = [pulsar.residuals for pulsar in array]
    residuals[index] = residuals[index] + series
    return array.with_residuals(residuals)


def without(array, index):
    return replace(array, pulsars=[p for k, p in enumerate(array) if k != index])


def solved(array, frequency=FREQUENCY):
    prior = SourcePrior.isotropic(frequency, PRIOR)
    return solve(
        Model(array, EARTH_TERM), prior, np.random.default_rng(0), SamplerSettings(300, 400)
    )


def sinusoid_in_one(array, index=2):
    pulsar = array.pulsars[index]
    return added(array, index, 2 * pulsar.errors * np.sin(2 * np.pi * FREQUENCY * pulsar.toas))


@pytest.mark.parametrize(
    ("background", "snr", "tolerance"),
    [
        (None, 9, 0.1),
        (bn.Background(-15.3, modes=5), 9, 0.1),
        (bn.FreeBackground(modes=5), 7, 0.3),  # far above the threshold, it is only a lower bound
    ],
)
def test_dropout_is_the_analysis_of_the_other_pulsars(background, snr, tolerance):
    array = replace(bn.inject(quiet(), SOURCE, snr=snr), background=background)
    posterior = solved(array)
    found, log_b = posterior.dropout(), posterior.log_bayes_factor
    leading = int(found.argmin())
    assert found[leading] < log_b - 3
    assert found[leading] == pytest.approx(
        solved(without(array, leading)).log_bayes_factor, abs=tolerance
    )


def test_a_true_binary_is_a_detection_with_its_dropout(tmp_path):
    result = bn.localise(bn.inject(quiet(), SOURCE, snr=20), FREQUENCY, model="paper")
    assert result.summary.detected
    assert result.summary.objections == ()
    assert "a signal is favoured" in str(result)
    assert {"dropout.ecsv", "dropout.png"} <= {path.name for path in result.save(tmp_path)}


def test_nothing_is_rechecked_without_evidence(monkeypatch):
    monkeypatch.delattr("bilby_nullstream.results.summary.check_detection")
    result = bn.localise(quiet(), FREQUENCY, nside=4, model="paper")
    assert not result.summary.detected
    assert "dropout" not in result.tables()


@pytest.mark.parametrize("pulsar_term", [False, True])
def test_one_pulsar_is_named_with_its_outliers(pulsar_term):
    array = quiet()
    array = sinusoid_in_one(added(array, 2, 20 * array.pulsars[2].errors * (np.arange(60) == 20)))
    summary = bn.localise(
        array, FREQUENCY, pulsar_term=pulsar_term, draws=100, model="paper"
    ).summary
    assert summary.has_evidence
    assert not summary.detected
    headline = dict(summary.rows())["Evidence"]
    assert headline.startswith("no detection")
    assert f"without {array.names[2]} (which has 1 outlying TOA" in headline
    assert any("can imitate a signal" in warning for warning in summary.warnings)


def test_a_search_drops_a_pulsar_at_its_candidates_frequencies():
    options = {"simulations": 0, "scrambles": 0, "limits": False}
    array, band = bn.inject(quiet(), SOURCE, snr=9), (6e-9, 1e-8)
    table = bn.scan(array, band, model="paper", **options).tables()["dropout"]
    plain = bn.scan(
        without(array, array.names.index(table["name"][0])), band, model="paper", **options
    )
    assert table["log_bayes_factor_without"][0] == pytest.approx(plain.log_bayes_factor, abs=0.3)
    false = bn.scan(sinusoid_in_one(quiet()), band, model="paper", **options)
    assert false.summary.has_evidence
    assert not false.detected
    assert "stands out" not in str(false)


def test_a_misfit_in_a_pulsar_that_carries_the_signal_comes_before_the_dropout():
    array = sinusoid_in_one(sinusoid_in_one(quiet()))
    array = added(array, 2, 2 * array.pulsars[2].errors * np.random.default_rng(0).normal(size=60))
    objections = bn.localise(array, FREQUENCY, model="paper").summary.objections
    assert [text.split(":")[0] for text in objections[-2:]] == [
        "the model does not fit",
        "the evidence rests on one pulsar",
    ]


@pytest.mark.parametrize("pulsar_term", [False, True])
def test_a_background_that_was_not_modelled_is_said_first(pulsar_term):
    array = replace(quiet(background=bn.Background(-14.7)), background=None)
    summary = bn.localise(array, 6e-9, pulsar_term=pulsar_term, draws=100, model="paper").summary
    assert summary.has_evidence
    assert not summary.detected
    assert summary.warnings[0].startswith("a background explains the evidence")
    assert dict(summary.rows())["Evidence"].startswith("no detection, since a background")


def test_a_free_background_visits_the_toas_once_even_at_a_high_frequency(monkeypatch):
    array = replace(quiet(3), background=bn.FreeBackground(modes=5))
    monkeypatch.delattr(InnerProduct, "_from_toas")
    visits, grams = [], PulsarWeighting.grams
    monkeypatch.setattr(PulsarWeighting, "grams", lambda *given: visits.append(1) or grams(*given))
    assert len(solved(array, 9e-8).marginalised.noise.cells) > 5
    assert len(visits) == len(array)


@pytest.mark.parametrize("snr", [0, 25])
def test_a_shallow_background_is_no_binary_and_hides_no_loud_one(snr):
    shallow = bn.Background(-13.6, gamma=2, modes=8)
    array = bn.simulate_array(8, toas=40, timing_model=True, background=shallow)
    frequency = 8 / array.span
    if snr:
        array = bn.inject(array, bn.Source(1.0, 0.4, frequency), snr=snr)
    array = replace(array, background=bn.FreeBackground(modes=8))
    posterior = solve(
        Model(array, WITH_PULSAR_TERMS),
        SourcePrior.isotropic(frequency, bn.AmplitudePrior.log_uniform(), 1e7),
        np.random.default_rng(0),
        QUICK,
    )
    objections = check_detection([posterior], posterior.log_bayes_factor).objections
    assert posterior.log_bayes_factor > 3
    assert ("another slope" in str(objections)) == (not snr)
