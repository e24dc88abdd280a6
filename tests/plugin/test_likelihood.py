import pickle
from dataclasses import replace

import bilby
import numpy as np
import pytest
from bilby_cases import HD, SOURCE, binaries, parameters_of, realistic
from hypothesis import given
from scipy import special, stats

import bilby_nullstream as bn
from bilby_nullstream.noise.frequency_table import FrequencyTable
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.simulation.arrays import signal_residuals


def plain_ratio(array, parameters):
    overlap, power = InnerProduct(array).match(
        signal_residuals(array, bn.Source(pulsar_term=False, **parameters))
    )
    return overlap - power / 2


EVEN = bn.inject(bn.simulate_array(6, toas=60, rms=np.linspace(1e-7, 3e-7, 6)), SOURCE, snr=10)


@given(binaries)
def test_the_two_likelihoods_agree(parameters):
    fast, paper = bn.NullStreamLikelihood(EVEN), bn.PaperLikelihood(EVEN)
    assert fast.log_likelihood(parameters) == pytest.approx(
        paper.log_likelihood(parameters), rel=0, abs=1e-8
    )


def test_the_two_likelihoods_agree_behind_a_pulsar():
    behind = parameters_of(replace(SOURCE, ra=EVEN.pulsars[2].ra, dec=EVEN.pulsars[2].dec))
    ratios = [
        kind(EVEN).log_likelihood_ratio(behind)
        for kind in (bn.NullStreamLikelihood, bn.PaperLikelihood)
    ]
    assert ratios[0] == pytest.approx(ratios[1], rel=0, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"uneven": True}, "times of its own"),
        ({"timing_model": True}, "timing model"),
        ({"background": HD}, "not white"),
    ],
)
def test_the_papers_equation_refuses_other_data(change, cause):
    with pytest.raises(bn.InputError, match=cause):
        bn.PaperLikelihood(bn.simulate_array(4, toas=30, **change))


@pytest.mark.parametrize("background", [None, HD])
@pytest.mark.parametrize("changes", [{}, {"reference_time": 0.0}])
def test_tabulated_and_exact_frequencies_match_the_time_domain(background, changes):
    array, _ = realistic(background, **changes)
    priors = bn.BinaryPriorDict(frequency=(2e-10, 1e-7), amplitude=bn.AmplitudePrior(0, 1e-13))
    tabulated, exact = bn.NullStreamLikelihood(array, priors), bn.NullStreamLikelihood(array)
    bilby.core.utils.random.seed(0)
    columns = priors.sample(12)
    columns["frequency"][:3] = 2e-10, 1 / YEAR, 1e-7
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    expected = pytest.approx([plain_ratio(array, row) for row in rows], rel=1e-8, abs=1e-7)
    assert [tabulated.log_likelihood_ratio(row) for row in rows] == expected
    assert [exact.log_likelihood_ratio(row) for row in rows] == expected
    assert list(tabulated.log_likelihood_ratios(columns)) == expected


def table_error(weighting, low, high):
    table = FrequencyTable.build(weighting, low, high)
    frequencies = np.random.default_rng(0).uniform(
        table.edges[:-1], table.edges[1:], (3, len(table.series))
    )
    worst = 0.0
    for panel in frequencies.T:
        exact = weighting.spectrum(panel)
        for name in "xy":
            true = np.array([getattr(one, name) for one in exact])
            found = np.array([getattr(table.products(f), name) for f in panel])
            worst = max(worst, np.abs(found - true).max() / np.abs(true).max())
    return worst


@pytest.mark.parametrize("background", [None, HD])
def test_the_interpolation_error_is_as_stated(background):
    assert table_error(InnerProduct(realistic(background)[0]), 1e-10, 2e-7) < 1e-9


def test_the_interpolation_error_on_real_data(epta):
    assert table_error(InnerProduct(epta), 2e-9, 2e-8) < 1e-9


def test_nothing_is_extrapolated():
    array, truth = realistic()
    likelihood = bn.NullStreamLikelihood(array, bn.BinaryPriorDict(frequency=(5e-9, 1e-8)))
    with pytest.warns(UserWarning, match="outside the priors' range"):
        assert likelihood.log_likelihood_ratio(truth) == pytest.approx(plain_ratio(array, truth))
    with pytest.raises(bn.InputError, match="outside the table"):
        FrequencyTable.build(likelihood.weighting, 5e-9, 1e-8).products(1.1e-8)
    with pytest.raises(bn.InputError, match="too wide"):
        FrequencyTable.build(likelihood.weighting, 1e-9, 1e-4)


def test_null_streams_cancel_the_signal_only_in_its_direction():
    quiet = bn.inject(bn.simulate_array(6, toas=60, noise=False), SOURCE)
    uneven = bn.simulate_array(6, toas=60, uneven=True, timing_model=True, noise=False)
    fast = bn.NullStreamLikelihood(bn.inject(uneven, SOURCE), bn.BinaryPriorDict(frequency=2e-8))
    for likelihood in (bn.PaperLikelihood(quiet), fast):
        signal, null = likelihood.streams(SOURCE.ra, SOURCE.dec)
        assert (len(signal), len(null)) == (2, 4)
        assert np.abs(null).max() < 1e-11 * np.abs(signal).max()
        assert np.abs(likelihood.streams(3, -0.2).null).max() > 0.01 * np.abs(signal).max()
    assert fast.null_test(SOURCE.ra, SOURCE.dec).chi2 < 1e-15


@pytest.mark.parametrize("snr", [0.1, 10, 1000])
@pytest.mark.parametrize("background", [None, HD])
def test_phase_marginalisation_matches_a_fine_grid(snr, background):
    array, truth = realistic(background, snr)
    phases = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    columns = {name: np.full(len(phases), value) for name, value in truth.items()}
    grid = bn.NullStreamLikelihood(array).log_likelihood_ratios({**columns, "phase": phases})
    marginal = bn.NullStreamLikelihood(array, marginalise="phase")
    assert marginal.marginalized_parameters == ["phase"]
    assert marginal.log_likelihood_ratio(truth) == pytest.approx(
        special.logsumexp(grid) - np.log(len(phases)), abs=1e-7
    )

    del columns["phase"]
    few = {name: column[:1000] for name, column in columns.items()}
    drawn = bn.generate_all_parameters(few, marginal, seed=0)["phase"]
    cdf = np.cumsum(special.softmax(grid))
    assert stats.kstest(drawn, lambda x: np.interp(x, phases + phases[1] / 2, cdf)).pvalue > 1e-3


def test_phase_marginalisation_is_the_papers_bessel_function_on_whole_cycles():
    truth = parameters_of(SOURCE)
    full = bn.NullStreamLikelihood(EVEN)
    (a, power), (b, _) = (full.match({**truth, "phase": phase}) for phase in (0, np.pi / 2))
    marginal = bn.NullStreamLikelihood(EVEN, marginalise=["phase"]).log_likelihood_ratio(truth)
    assert marginal == pytest.approx(np.log(special.i0(np.hypot(a, b))) - power / 2, abs=1e-9)


@pytest.mark.parametrize("background", [None, HD])
def test_amplitude_marginalisation_is_grid_modes(background):
    array, truth = realistic(background)
    prior = bn.AmplitudePrior.log_uniform()
    priors = bn.BinaryPriorDict(frequency=2e-8, amplitude=prior)
    likelihood = bn.NullStreamLikelihood(array, priors, marginalise="amplitudes")
    assert list(priors) == ["ra", "dec", "frequency"]
    grid = EarthTermLikelihood(likelihood.weighting.products(2e-8), array.positions, prior)
    assert likelihood.log_likelihood_ratio(truth) == pytest.approx(
        grid.log_bayes_factor_at(1.2, 0.4)
    )
    with pytest.raises(bn.InputError, match="give each likelihood its own"):
        bn.NullStreamLikelihood(array, priors, marginalise="amplitudes")


def test_marginalising_the_chirp_mass_matches_a_monte_carlo_average():
    array, truth = realistic(snr=3)
    mass = bilby.core.prior.Uniform(0, 1.5e9)
    priors = bn.BinaryPriorDict(
        frequency=(1.9e-8, 2.1e-8), position=(1.2, 0.4), distance=200, chirp_mass=mass
    )
    bilby.core.utils.random.seed(0)
    columns = {**priors.sample(200_000), "frequency": np.full(200_000, 2e-8)}
    ratios = bn.NullStreamLikelihood(array).log_likelihood_ratios(columns)
    likelihood = bn.NullStreamLikelihood(array, priors, marginalise="amplitudes")
    assert likelihood.log_likelihood_ratio(truth) == pytest.approx(
        special.logsumexp(ratios) - np.log(len(ratios)), abs=0.05
    )
    sky = {name: columns[name][:2000] for name in priors}
    drawn = bn.generate_all_parameters(sky, likelihood, priors, seed=0)["chirp_mass"]
    expected = special.softmax(ratios) @ columns["chirp_mass"]
    assert drawn.mean() == pytest.approx(expected, rel=0.03)


def test_a_placeholder_is_drawn_again_but_an_injection_is_kept():
    array, truth = realistic()
    likelihood = bn.NullStreamLikelihood(array, marginalise="phase")
    priors = bilby.core.prior.PriorDict({"phase": 0.0})
    drawn = bn.generate_all_parameters({**truth, "phase": 0.0}, likelihood, priors, seed=0)
    assert drawn["phase"] == pytest.approx(truth["phase"], abs=0.5)
    assert bn.generate_all_parameters(truth, likelihood=likelihood)["phase"] == truth["phase"]


def test_snrs():
    array, truth = realistic(snr=10)
    found = bn.generate_all_parameters(truth, bn.NullStreamLikelihood(array))
    assert found["optimal_snr"] == pytest.approx(10)
    assert 10 * found["matched_filter_snr"] - 50 == pytest.approx(plain_ratio(array, truth))


def test_mistakes_are_named():
    with pytest.raises(bn.InputError, match="needs the parameter 'amplitude'"):
        bn.NullStreamLikelihood(EVEN).log_likelihood({"ra": 1, "dec": 0, "frequency": 1e-8})
    with pytest.raises(bn.InputError, match="'phase' or 'amplitudes'"):
        bn.NullStreamLikelihood(EVEN, marginalise="distance")
    with pytest.raises(bn.InputError, match=r"prior on frequency.*did you mean"):
        bn.NullStreamLikelihood(EVEN, {"frequency": bilby.core.prior.Uniform(4, 5)})
    with pytest.raises(bn.InputError, match="prior on phase"):
        bn.NullStreamLikelihood(EVEN, {"phase": bilby.core.prior.Uniform(0, 1)}, "phase")
    with pytest.raises(bn.InputError, match="one fixed noise model"):
        bn.NullStreamLikelihood(replace(EVEN, background=bn.FreeBackground()))


def test_meta_data_tells_analyses_apart():
    def meta(array=EVEN, frequency=2e-8, **options):
        priors = bn.BinaryPriorDict(frequency=frequency)
        return bn.NullStreamLikelihood(array, priors, **options).meta_data

    assert meta() == meta(pickle.loads(pickle.dumps(EVEN))) == meta(replace(EVEN, notes=("a",)))
    for other in [
        meta(bn.inject(EVEN, SOURCE, snr=1e-3)),
        meta(replace(EVEN, background=HD)),
        meta(replace(EVEN, reference_time=0.0)),
        meta(frequency=2.0001e-8),
        meta(marginalise="phase"),
    ]:
        assert other != meta()


def test_a_pickled_likelihood_is_whole():
    array, truth = realistic(HD)
    likelihood = bn.NullStreamLikelihood(array, bn.BinaryPriorDict(frequency=1e-8))
    copy = pickle.loads(pickle.dumps(likelihood))
    assert copy.log_likelihood(truth) == likelihood.log_likelihood(truth)


@pytest.mark.parametrize("max_frequency", [None, 3e-8])
@pytest.mark.parametrize("background", [None, HD])
def test_waveforms_match_the_time_domain(background, max_frequency):
    array, truth = realistic(background)
    circular = bn.WaveformLikelihood(array, bn.circular_binary, max_frequency=max_frequency)
    assert circular.log_likelihood(truth) == pytest.approx(
        bn.NullStreamLikelihood(array).log_likelihood(truth), rel=0, abs=1e-7
    )
    heavy = {**truth, "chirp_mass": 8e9}
    evolving = bn.WaveformLikelihood(array, max_frequency=max_frequency)
    assert evolving.log_likelihood_ratio(heavy) == pytest.approx(
        plain_ratio(array, heavy), abs=1e-7
    )
    assert abs(plain_ratio(array, heavy) - plain_ratio(array, truth)) > 0.1


@pytest.mark.filterwarnings("error")
def test_a_waveform_at_max_frequency_is_interpolated_and_a_faster_one_is_not():
    array, truth = realistic()
    for highest in (1e-10, 3e-9, 3e-7, 2e-8):
        likelihood = bn.WaveformLikelihood(array, bn.circular_binary, max_frequency=highest)
        edge = {**truth, "frequency": highest}
        assert likelihood.log_likelihood_ratio(edge) == pytest.approx(plain_ratio(array, edge))
    fast = {**truth, "frequency": 9e-8}
    with pytest.warns(UserWarning, match="above max_frequency"):
        assert likelihood.log_likelihood_ratio(fast) == pytest.approx(plain_ratio(array, fast))


def test_a_users_waveform_gets_only_its_own_arguments():
    def ramp(times, slope, start=0.0):
        return {"plus": slope * np.maximum(times - start, 0), "cross": 0 * times}

    likelihood = bn.WaveformLikelihood(EVEN, ramp, waveform_arguments={"start": 1e7})
    signal = likelihood.residuals({"ra": 1.0, "dec": 0.0, "slope": 1e-15, "other": 3})
    pattern = bn.antenna_patterns(1.0, 0.0, EVEN.positions)[0, 0]
    last = EVEN.pulsars[0].toas[-1] - EVEN.reference_time
    assert signal[0][-1] == pytest.approx(pattern * 1e-15 * (last - 1e7), abs=0)
    assert likelihood.meta_data != bn.WaveformLikelihood(EVEN, ramp).meta_data
    with pytest.raises(bn.InputError, match="needs the parameter 'slope'"):
        likelihood.log_likelihood({"ra": 1.0, "dec": 0.0})


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t: t, "'plus' and 'cross'"),
        (lambda t: {"plus": t, "cross": t, "breathing": t}, "'plus' and 'cross'"),
        (lambda t: {"plus": t[1:], "cross": t}, "each time"),
        (lambda t: {"plus": t * np.nan, "cross": t}, "not finite"),
    ],
)
def test_a_faulty_waveform_is_refused(function, cause):
    with pytest.raises(bn.InputError, match=cause):
        bn.WaveformLikelihood(EVEN, function).log_likelihood({"ra": 1.0, "dec": 0.0})


def test_a_waveforms_hash_follows_what_it_uses():
    def hash_of(width=1e7, height=1e-7, shape="np.exp(-x * x)"):
        script = {"np": np, "__name__": "script", "HEIGHT": height}
        exec(f"def shape(x): return HEIGHT * {shape}", script)
        exec("def make(w): return lambda t: {'plus': shape(t / w), 'cross': 0 * t}", script)
        return bn.WaveformLikelihood(EVEN, script["make"](width)).meta_data["source_hash"]

    changed = [hash_of(width=2e7), hash_of(height=2e-7), hash_of(shape="np.cos(-x * x)")]
    assert hash_of() == hash_of()
    assert len({hash_of(), *changed}) == 4


@pytest.mark.parametrize("gamma", [13 / 3, (3.0, 5.0)])
def test_one_call_gives_what_a_batch_does_also_once_pickled(gamma):
    array = bn.simulate_array(3, toas=40, background=-14.0, seed=1)
    array = replace(array, background=bn.FreeBackground(gamma=gamma, modes=4))
    bounds = {"background_log10_amplitude": (-18, -13), "background_gamma": np.resize(gamma, 2)}
    priors = bn.BinaryPriorDict(frequency=(8e-9, 9e-9), amplitude="log-uniform", chirp_mass=1e9)
    bilby.core.utils.random.seed(0)
    columns, rng = priors.sample(300), np.random.default_rng(0)
    columns |= {name: np.r_[ends, rng.uniform(*ends, 298)] for name, ends in bounds.items()}
    likelihood = bn.PulsarTermLikelihood(array)
    expected = likelihood.log_likelihood_ratios(columns)
    assert expected.min() < -1000 and expected.max() > 0
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for _ in range(2):
        assert list(map(likelihood.log_likelihood_ratio, rows)) == pytest.approx(expected, abs=1e-9)
        likelihood = pickle.loads(pickle.dumps(likelihood))
