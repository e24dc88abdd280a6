"""Evidence and limits for known candidates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.binary import binary_amplitude, binary_distance, time_to_merger
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.simulation.arrays import signal_residuals

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

NOISE = bn.simulate_array(5, toas=50, uneven=True, timing_model=True, seed=3)
NEAR = bn.Target("near", 1.0, 0.3, 100.0, 0.02, 12e-9)
EARTH_TERM = {"full_model": False, "pulsar_term": False}


def by_quadrature(array, target, frequencies, weights):
    """ln B and the limit, from the closed form in thin shells of chirp mass."""
    edges, weighting = np.geomspace(1e7, 1e11, 121), InnerProduct(array)

    def shells(frequency):
        products = weighting.products(frequency)
        amplitudes = binary_amplitude(edges, target.distance, frequency)
        priors = [bn.AmplitudePrior.log_uniform(*amplitudes[k : k + 2]) for k in range(90)]
        each = [EarthTermLikelihood(products, array.positions, prior) for prior in priors]
        return [float(np.ravel(one.log_bayes_factor_at(target.ra, target.dec))[0]) for one in each]

    log_b = special.logsumexp([shells(f) for f in frequencies], axis=0, b=weights[:, None])
    assert log_b[-1] < -20  # so the heavier shells hold nothing
    below = np.cumsum(np.exp(log_b) * np.diff(edges)[:90])
    return special.logsumexp(log_b) - np.log(120), np.interp(0.95, below / below[-1], edges[1:91])


@pytest.mark.parametrize("error", [None, 1.5e-9])
def test_an_earth_term_agrees_with_quadrature(error):
    array = bn.inject(NOISE, bn.Source(1.0, 0.3, 13e-9, pulsar_term=False), snr=3)
    steps = np.linspace(-3.6, 3.6, 19) if error else np.zeros(1)
    weights = np.exp(-(steps**2) / 2)
    frequencies = NEAR.frequency + (error or 0) * steps
    log_b, limit = by_quadrature(array, NEAR, frequencies, weights / weights.sum())
    (row,) = bn.targets(array, [replace(NEAR, frequency_error=error)], **EARTH_TERM).table
    assert row["log_bayes_factor"] == pytest.approx(log_b, abs=0.2)
    assert row["chirp_mass_limit"] == pytest.approx(limit, rel=0.06)
    assert abs(row["chirp_mass_limit"] - limit) / 3.5 < row["chirp_mass_limit_error"] < 0.1 * limit
    assert row["rest_chirp_mass_limit"] == pytest.approx(row["chirp_mass_limit"] / 1.02)
    assert row["h_limit"] == pytest.approx(binary_amplitude(limit, 100, 12e-9) / 2, rel=0.15, abs=0)
    assert not row["set_by_prior"]


def test_limits_from_errors_that_are_too_small_are_warned_of():
    def misfits(array):
        result = bn.targets(array, [NEAR], draws=50, **EARTH_TERM)
        return [text for text in result.warnings if "noise model does not fit" in text]

    first, *others = (one.residuals for one in NOISE)
    (warning,) = misfits(NOISE.with_residuals([3 * first, *others]))
    assert NOISE.names[0] in warning and not misfits(NOISE)


def test_a_binary_is_found_at_its_own_epoch_and_not_at_another():
    mass, frequency, amplitude, earlier = 6e9, 40e-9, 2e-14, 40 * YEAR
    source = bn.Source(1.0, 0.3, frequency, amplitude, 0.9, 1.0, 2.0, mass, pulsar_term=True)
    then = frequency * (1 + earlier / time_to_merger(mass, frequency)) ** (-3 / 8)
    assert (frequency - then) * NOISE.span > 1.5
    distance = binary_distance(mass, amplitude, frequency)
    undated = bn.Target("undated", 1.0, 0.3, distance, 0.1, then)
    dated = replace(undated, name="dated", epoch=NOISE.reference_time - earlier)
    options = {"full_model": False, "chirp_mass_range": (2e9, 8e9), "draws": 100}
    result = bn.targets(bn.inject(NOISE, source), [dated, undated], **options)
    found, missed = result.table
    assert found["detected"] and found["log_bayes_factor"] > missed["log_bayes_factor"] + 10
    assert mass < found["chirp_mass_limit"] < 1.1 * mass
    assert result.trials == 2
    assert result.log_bayes_factor == pytest.approx(found["log_bayes_factor"] - np.log(2), abs=0.01)


def test_one_pulsars_sinusoid_is_no_detection():
    residuals = [pulsar.residuals for pulsar in NOISE]
    signals = signal_residuals(NOISE, bn.Source(1.0, 0.3, 12e-9, 2e-14, pulsar_term=False))
    best = np.argmax([np.sum((s / p.errors) ** 2) for s, p in zip(signals, NOISE, strict=True)])
    residuals[best] = residuals[best] + signals[best]
    result = bn.targets(NOISE.with_residuals(residuals), [NEAR], draws=100, **EARTH_TERM)
    assert result.log_bayes_factor > 3 and not result.detected
    assert any(text.startswith("near: ") and NOISE.names[best] in text for text in result.warnings)


def test_the_default_is_the_full_model_and_hard_cases_are_flagged(tmp_path):
    far = replace(NEAR, name="$far", distance=9e4, redshift=9.0, frequency=50e-9)
    listed = [replace(NEAR, name="fast", frequency=2e-6), far]
    red = bn.FreeRedNoise((-16, -14), (3, 5), modes=3)
    result = bn.targets(replace(NOISE, red_noise=red), listed, draws=50)
    assert result.settings["background"] == bn.FreeBackground(modes=14, correlations="hd")
    assert result.settings["red_noise"] == red and result.settings["pulsar_term"]
    fast, far = result.table
    assert np.isnan(fast["log_bayes_factor"]) and result.trials == 1 and not result.detected
    assert "cannot be tested: fast" in result.warnings[0]
    assert far["set_by_prior"] and 0.1 < far["prior_left_out"] < 0.3
    assert abs(far["log_bayes_factor"]) < 0.3
    assert {path.name for path in result.save(tmp_path)} == {
        "targets.ecsv",
        "targets.png",
        "target_draws.ecsv",
        "targetedsearch.npz",
    }


@pytest.mark.parametrize(
    ("listed", "options", "message"),
    [
        ("list.csv", {}, "read_targets"),
        ([], {}, "number of candidates"),
        ([NEAR], {"chirp_mass_range": (1e9, 1e9)}, "two different bounds"),
        ([replace(NEAR, frequency=2e-6)], {}, "cannot be tested: near"),
    ],
)
def test_bad_requests_are_refused(listed, options, message):
    with pytest.raises(bn.InputError, match=message):
        bn.targets(NOISE, listed, **options)


def test_whose_period_it_is_is_asked_before_the_data_are_read(tmp_path, capsys):
    (tmp_path / "list.csv").write_text("name,ra,dec,z,period (yr)\nA,200,-10,0.02,3\n")
    assert main(["targets", "absent", f"--list={tmp_path}/list.csv", f"--outdir={tmp_path}"]) == 2
    assert "--frequency-of orbit" in capsys.readouterr().err


@pytest.mark.parametrize("scatter", [0.05, 0.3])
def test_a_total_mass_agrees_with_quadrature(scatter):
    heavy = replace(NEAR, name="heavy", total_mass=2e10, total_mass_error=scatter)
    light = replace(NEAR, name="light", total_mass=3e7)
    result = bn.targets(NOISE, [heavy, light, NEAR], draws=1000, **EARTH_TERM)

    edges, products = np.geomspace(1e5, 2e10, 161), InnerProduct(NOISE).products(NEAR.frequency)
    amplitudes, masses = (
        binary_amplitude(edges, 100, NEAR.frequency),
        np.sqrt(edges[1:] * edges[:-1]),
    )
    shells = [bn.AmplitudePrior.log_uniform(*amplitudes[k : k + 2]) for k in range(160)]
    each = [EarthTermLikelihood(products, NOISE.positions, shell) for shell in shells]
    log_b = np.ravel([one.log_bayes_factor_at(NEAR.ra, NEAR.dec) for one in each])
    sigmas = np.linspace(-7, 7, 401)
    totals, weights = 1.02 * 2e10 * 10 ** (scatter * sigmas), special.softmax(-(sigmas**2) / 2)
    ratios = np.geomspace(1e-5, 1, 1001)
    chirp = np.outer(ratios**0.6 / (1 + ratios) ** 1.2, totals)
    factors = np.exp(np.interp(np.log(chirp), np.log(masses), log_b)) @ weights
    below = np.cumsum(factors * ratios)
    limit, evidence = np.interp(0.95, below / below[-1], ratios), np.log(factors[600:].mean())

    found, unheard, bare = result.table
    assert (
        abs(found["mass_ratio_limit"] - limit) < 3.3 * found["mass_ratio_limit_error"] < 0.3 * limit
    )
    error = found["log_bayes_factor_given_mass_error"]
    assert abs(found["log_bayes_factor_given_mass"] - evidence) < 3.3 * error < 0.7
    assert (
        abs(unheard["log_bayes_factor_given_mass"]) < 0.2 and unheard["total_mass_scatter"] == 0.2
    )
    assert np.isnan([unheard["mass_ratio_limit"], bare["mass_ratio_limit"]]).all()
    assert "no limit in light" in str(result) and "The list as it was read" in str(result)
    draws = result.tables()["target_draws"]
    for prior, name in [("mass ratio", "mass_ratio"), ("flat", "chirp_mass"), ("flat", "h")]:
        own = draws[(draws["name"] == "heavy") & (draws["prior"] == prior)]
        assert np.mean(own[name] < found[f"{name}_limit"]) == pytest.approx(0.95, abs=0.023)
