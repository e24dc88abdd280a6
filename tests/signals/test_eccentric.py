"""An eccentric binary's sampler, against plain sums of its whole waveform; and its searches."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.distance_prior import distance_quantiles
from bilby_nullstream.physics.antenna import antenna_patterns, pulsar_delays
from bilby_nullstream.physics.eccentric_binary import eccentric_residuals
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

SOURCE = bn.Source(1.0, 0.3, 2e-8, 1e-14, 0.6, 0.4, 2.0, 3e8, eccentricity=0.5, mean_anomaly=1.0)
FIXED_NOISE = bn.ModelChoice(free_red_noise=False, background=False, mend_noise=False)
NAMES = ["ra", "dec", "frequency", "amplitude", "cos_iota", "psi", "phase", "chirp_mass"]
NAMES += ["eccentricity", "mean_anomaly", "mass_ratio"]


def data(snr, source=SOURCE, pulsars=3):
    noise = bn.simulate_array(pulsars, toas=40, span=2e8, uneven=True, timing_model=True)
    noise = replace(noise, pulsars=[replace(one, distance=(0.8, 0.16)) for one in noise])
    return bn.inject(noise, source, snr=snr) if snr else noise


def plain_log_ratios(array, sources, rng):
    """Pulsars × sources, at one random distance and pair of angles for each term."""
    count, rows = len(sources["psi"]), []
    place, source = (sources["ra"], sources["dec"]), {k: x[:, None] for k, x in sources.items()}
    for pulsar, position in zip(array, array.positions[:, None], strict=True):
        kpc = distance_quantiles(pulsar.distance, rng.random((count, 1)))
        term = pulsar_delays(*place, position, kpc), *rng.uniform(0, 2 * np.pi, (2, count, 1))
        times = pulsar.toas - array.reference_time
        signals = eccentric_residuals(times, source, antenna_patterns(*place, position), *term)
        weighted = signals @ dense.precision(replace(array, pulsars=[pulsar]))
        rows.append(np.sum(weighted * (pulsar.residuals - signals / 2), axis=1))
    return np.array(rows)


@pytest.mark.parametrize(
    ("frequency", "chirp_mass", "eccentricity"),
    [(2e-8, 3e8, 0.5), (6e-9, 1e7, 0.8), (6e-9, 5e9, 0.8), (6e-8, 1e9, 0.3), (2e-8, 3e9, 1e-3)],
)
def test_a_sources_draws_average_to_the_plain_sum_over_its_pulsar_terms(
    frequency, chirp_mass, eccentricity
):
    source = replace(SOURCE, frequency=frequency, chirp_mass=chirp_mass, eccentricity=eccentricity)
    array, rng = data(4, source), np.random.default_rng(0)
    source = array.injected[0].source
    columns = {name: np.full(4000, getattr(source, name)) for name in NAMES}
    expected = special.logsumexp(plain_log_ratios(array, columns, rng), axis=1, b=1 / 4000).sum()

    prior = SourcePrior.isotropic(frequency, bn.AmplitudePrior.log_uniform(), chirp_mass)
    likelihood = ECCENTRIC.kernel(Model(array, ECCENTRIC).marginalised_for(prior), prior).likelihood
    few, cells = {name: one[:300] for name, one in columns.items()}, np.zeros(300, int)
    summed = likelihood.by_pulsar(few, cells)[0].sum()
    corrections = likelihood.completed(few, cells, {}, rng).log_weights
    assert summed == pytest.approx(expected, abs=0.7)
    assert summed + special.logsumexp(corrections, b=1 / 300) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("snr", [0, 4])
def test_its_bayes_factor_is_that_of_plain_monte_carlo(snr):
    array, rng, count = data(snr), np.random.default_rng(0), 30_000
    size = data(4).injected[0].source.amplitude
    amplitudes = bn.AmplitudePrior.log_uniform(size / 3, 2 * size)
    prior = SourcePrior.isotropic(SOURCE.frequency, amplitudes, SOURCE.chirp_mass)
    levels = dict(zip(NAMES, rng.random((len(NAMES), count)), strict=True))
    sources = {name: 2 * np.pi * levels[name] for name in ("ra", "psi", "phase", "mean_anomaly")}
    sources |= {name: np.full(count, getattr(SOURCE, name)) for name in ("frequency", "chirp_mass")}
    sources |= {
        "dec": np.arcsin(2 * levels["dec"] - 1),
        "amplitude": size / 3 * 6 ** levels["amplitude"],
        "cos_iota": 2 * levels["cos_iota"] - 1,
        "eccentricity": 0.8 * levels["eccentricity"],
        "mass_ratio": 0.01 ** levels["mass_ratio"],
    }
    each = [plain_log_ratios(array, sources, rng) for _ in range(2)]
    values = special.logsumexp(each, axis=0, b=1 / 2).sum(axis=0)
    rough = np.linalg.norm(special.softmax(values))
    found = solve(Model(array, ECCENTRIC), prior, rng, SamplerSettings(300, 300))
    expected, error = special.logsumexp(values, b=1 / count), np.hypot(rough, found.error)
    assert abs(found.log_bayes_factor - expected) < 3.3 * error < 0.6


def test_harmonics_in_one_pulsar_are_no_detection():
    quiet, loud = data(0, pulsars=5), data(20, pulsars=5)
    faulty = quiet.with_residuals(
        [loud.pulsars[0].residuals, *(x.residuals for x in quiet.pulsars[1:])]
    )
    assert not bn.localise(
        faulty, 2e-8, eccentric=True, model=FIXED_NOISE, draws=100
    ).summary.detected


def test_a_search_reports_one_orbit_and_not_two_binaries():
    array = data(25, pulsars=6)
    found = bn.scan(
        array, (8e-9, 3.3e-8), eccentric="auto", model=FIXED_NOISE, limits=False, draws=100
    )
    low, _, high = found.orbit["eccentricity_5_50_95"]
    assert found.orbit["is_adopted"] and not found.sources and not found.second.has_evidence
    assert 0.4 < low < high < 0.6
    assert found.frequency == pytest.approx(SOURCE.frequency, abs=1e-9)
    assert found.skymap.crossmatch(SOURCE.ra, SOURCE.dec).searched_probability < 0.999
    assert "the orbit is eccentric" in str(found)


def test_a_listed_eccentricity_is_used_and_others_are_freed_on_request(tmp_path):
    bn.write_array(data(0), tmp_path / "data")
    rows = ["name,RA,Dec,z,GW frequency (nHz),ecc", "A,10,20,0.01,20,0.6", "B,90,0,0.01,20,"]
    (tmp_path / "list.csv").write_text("\n".join(rows))
    words = f"targets {tmp_path}/data --list {tmp_path}/list.csv --outdir {tmp_path} --eccentric"
    main([*words.split(), *["--draws", "100", "--background", "none", "--no-free-red-noise"]])
    draws = bn.load(tmp_path).tables()["target_draws"]
    listed, free = (draws["eccentricity"][draws["name"] == name] for name in "AB")
    assert set(listed) == {0.6} and 0 < free.min() < 0.1 < 0.7 < free.max() < 0.8


def test_it_needs_pulsar_terms():
    with pytest.raises(bn.InputError, match="pulsar_term"):
        bn.localise(data(0), 2e-8, eccentric=True, model="paper")
