"""The exact sampler, against grid mode and against weighted draws from the prior."""

import subprocess
import sys
from dataclasses import replace

import bilby
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from bilby.core import prior as bp
from bilby_cases import HD, SOURCE, realistic
from scipy import special, stats

import bilby_nullstream as bn
from bilby_nullstream.plugin.run import quickest_likelihood
from bilby_nullstream.sampling.rejection import draw_from_cube
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood

SMALL = bp.Uniform(0, 1e-14)


def run(likelihood, priors, folder, **options):
    options = {"seed": 0, "save": False, "nsamples": 2000, **options}
    return bilby.run_sampler(
        likelihood,
        priors,
        sampler="nullstream",
        outdir=str(folder),
        conversion_function=bn.generate_all_parameters,
        **options,
    )


def grid_map(likelihood, prior=None):
    products = likelihood.weighting.products(SOURCE.frequency)
    return EarthTermLikelihood(products, likelihood.array.positions, prior).skymap()


@pytest.mark.parametrize("width", [0.05, 1e-6])
def test_rejection_finds_both_modes_and_their_integral(width):
    centres, weights = np.array([[0.3137, 0.4211], [0.71, 0.6533]]), np.array([0.8, 0.2])

    def log_density(points):
        squares = np.sum((points[:, None] - centres) ** 2, axis=-1) / width**2
        return special.logsumexp(-squares / 2, b=weights / (2 * np.pi * width**2), axis=1) + 7

    draws = draw_from_cube(log_density, [np.linspace(0, 1, 9)] * 2, 4000, np.random.default_rng(0))
    assert abs(draws.log_integral - 7) < 4 * draws.log_integral_error < 0.05
    fit = stats.kstest(
        draws.points[:, 0], lambda x: special.ndtr((x[:, None] - centres[:, 0]) / width) @ weights
    )
    assert fit.pvalue > 1e-3


@pytest.mark.parametrize(
    ("snr", "background", "maximum"), [(0, None, 1e-12), (12, HD, 1e-12), (3000, None, 1e-10)]
)
def test_draws_follow_grid_modes_map(snr, background, maximum, tmp_path):
    array, _ = realistic(background, snr)
    prior = bn.AmplitudePrior.flat(0, maximum)
    priors = bn.BinaryPriorDict(frequency=SOURCE.frequency, amplitude=prior)
    likelihood = bn.NullStreamLikelihood(array)
    result, grid = run(likelihood, priors, tmp_path), grid_map(likelihood, prior)
    assert (
        abs(result.log_bayes_factor - grid.log_bayes_factor) < 4 * result.log_evidence_err + 0.005
    )
    ra, dec = result.posterior.ra.to_numpy(), result.posterior.dec.to_numpy()
    assert stats.kstest(grid.crossmatch(ra, dec).searched_probability, "uniform").pvalue > 1e-3
    assert len(set(ra)) == len(set(dec)) == 2000
    area = bn.SkyMap.from_result(result).credible_area(0.9)
    assert area == pytest.approx(grid.credible_area(0.9), rel=0.1)


@pytest.mark.parametrize("offset", [0, 1e-3])
def test_a_loud_source_beside_a_pulsar(offset, tmp_path):
    noise = bn.simulate_array(12, toas=60)
    source = replace(SOURCE, ra=noise.pulsars[0].ra + offset, dec=noise.pulsars[0].dec + offset)
    prior = bn.AmplitudePrior.flat(0, 1e-10)
    likelihood = bn.NullStreamLikelihood(bn.inject(noise, source, snr=300))
    priors = bn.BinaryPriorDict(frequency=SOURCE.frequency, amplitude=prior)
    result = run(likelihood, priors, tmp_path)

    # In polar coordinates about the pulsar, the integrand is smooth.
    products = likelihood.weighting.products(SOURCE.frequency)
    posterior = EarthTermLikelihood(products, noise.positions, prior)
    radius = np.hypot(offset, offset) + 0.03 * np.linspace(-1, 1, 240)
    radius, angle = np.meshgrid(radius[radius > 0], np.linspace(0, 360, 2000, endpoint=False))
    centre = SkyCoord(noise.pulsars[0].ra, noise.pulsars[0].dec, unit="rad")
    points = centre.directional_offset_by(angle * units.deg, radius * units.rad)
    values = posterior.log_bayes_factor_at(points.ra.rad, points.dec.rad)
    log_b = special.logsumexp(values, b=np.sin(radius) * (0.06 / 239) / 2000 / 2)
    assert result.log_bayes_factor == pytest.approx(log_b, rel=0, abs=0.1)
    assert result.num_likelihood_evaluations < 400_000


CASES = {
    "free frequency": {"frequency": bp.Uniform(1.8e-8, 2.2e-8), "amplitude": bp.Uniform(0, 4e-14)},
    "log-uniform": {"amplitude": bp.LogUniform(1e-16, 1e-14)},
    "a patch of sky": {
        "ra": bp.Gaussian(0.1, 0.2),
        "dec": bp.Uniform(0.2, 0.9),
        "amplitude": bp.PowerLaw(1, 1e-15, 6e-15),
    },
    "other ranges": {
        "psi": bp.Uniform(-np.pi / 4, np.pi / 4),
        "phase": bp.Uniform(-np.pi, np.pi),
        "ra": 1.2,
        "amplitude": SMALL,
    },
    "a galaxy": {
        "ra": 1.2,
        "dec": 0.4,
        "frequency": bp.LogUniform(1e-8, 4e-8),
        "amplitude": None,
        "chirp_mass": bp.Uniform(0, 1.5e9),
        "luminosity_distance": 200.0,
    },
    "a fixed position": {"ra": 1.2, "dec": 0.4, "amplitude": SMALL, "unused": bp.Uniform(2, 3)},
}


def priors_with(changes):
    entries = {**bn.BinaryPriorDict(frequency=SOURCE.frequency), **changes}
    return bn.BinaryPriorDict({k: prior for k, prior in entries.items() if prior is not None})


@pytest.mark.parametrize("case", CASES)
def test_priors_are_honoured(case, tmp_path):
    array, priors = realistic(HD, snr=4)[0], priors_with(CASES[case])
    likelihood = bn.NullStreamLikelihood(array, priors)
    result = run(likelihood, priors, tmp_path, nsamples=500)

    bilby.core.utils.random.seed(1)
    blind = priors.sample(300_000)
    ratios = likelihood.log_likelihood_ratios(blind)
    weights = special.softmax(ratios)
    noise = np.sqrt(weights @ weights)
    log_b = special.logsumexp(ratios) - np.log(len(ratios))
    assert abs(result.log_bayes_factor - log_b) < 4 * np.hypot(noise, result.log_evidence_err) < 0.2
    for name in result.search_parameter_keys:
        order = np.argsort(blind[name])
        levels = np.interp(result.posterior[name], blind[name][order], np.cumsum(weights[order]))
        assert stats.kstest(levels, "uniform").statistic < 2.2 * np.hypot(noise, 500**-0.5), name
    assert np.isfinite(result.posterior.log_prior).all()
    row = result.posterior.iloc[7].to_dict()
    assert row["log_likelihood"] == pytest.approx(likelihood.log_likelihood_ratio(row))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("cos_iota", {"cos_iota": bp.Uniform(0, 2)}),
        ("cos_iota", {"cos_iota": 1.0}),
        ("psi", {"psi": bp.Uniform(0, 1)}),
        ("phase", {"phase": bp.Gaussian(0, 1)}),
        ("amplitude", {"amplitude": bp.HalfNormal(1e-14)}),
        ("amplitude", {"amplitude": 1e-14}),
        ("dec", {"dec": None}),
        ("chirp_mass", {"chirp_mass": bp.Constraint(0, 1e9), "luminosity_distance": 10.0}),
        ("luminosity_distance", {**CASES["a galaxy"], "luminosity_distance": bp.Uniform(1, 9)}),
    ],
)
def test_other_priors_are_refused_by_name(name, changes, tmp_path):
    with pytest.raises(bn.InputError, match=f"prior on {name},"):
        run(bn.NullStreamLikelihood(realistic()[0]), priors_with(changes), tmp_path)


def test_other_likelihoods_are_refused(tmp_path):
    class Tempered(bn.NullStreamLikelihood):
        def log_likelihood_ratio(self, parameters=None):
            return super().log_likelihood_ratio(parameters) / 2

    for kind in (Tempered, bn.WaveformLikelihood):
        with pytest.raises(bn.InputError, match="needs a NullStreamLikelihood"):
            run(kind(realistic()[0]), priors_with({}), tmp_path)


@pytest.mark.parametrize("marginalise", ["phase", "amplitudes"])
def test_marginalised_parameters_come_back(marginalise, tmp_path):
    array, priors = realistic(HD)[0], priors_with({})
    full = run(bn.NullStreamLikelihood(array), priors, tmp_path, seed=1, use_ratio=False)
    result = run(bn.NullStreamLikelihood(array, priors, marginalise), priors, tmp_path)
    assert "phase" not in result.search_parameter_keys
    assert result.log_evidence == pytest.approx(full.log_evidence, abs=0.06)
    for name in ("amplitude", "cos_iota", "psi", "phase", "matched_filter_snr"):
        assert stats.ks_2samp(result.posterior[name], full.posterior[name]).pvalue > 1e-3, name


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_results_are_saved_loaded_and_never_stale(extension, tmp_path):
    (array, truth), priors = realistic(), priors_with({})
    likelihood = bn.NullStreamLikelihood(array, priors)
    options = {"nsamples": 100, "save": extension, "injection_parameters": truth}
    result = run(likelihood, priors, tmp_path, **options)
    loaded = bilby.read_in_result(str(tmp_path / f"label_result.{extension}"))
    assert loaded.posterior[list(result.posterior)].equals(result.posterior)
    assert loaded.priors == priors
    assert loaded.log_bayes_factor == result.log_bayes_factor
    assert loaded.meta_data["likelihood"] == likelihood.meta_data
    assert loaded.injection_parameters["optimal_snr"] == pytest.approx(10)
    assert bn.SkyMap.from_result(loaded).meta["reference_time"] == array.reference_time

    assert run(likelihood, priors, tmp_path, **options).posterior.equals(result.posterior)
    wider = run(likelihood, priors_with({"amplitude": bp.Uniform(0, 1e-11)}), tmp_path, **options)
    assert wider.log_bayes_factor == pytest.approx(result.log_bayes_factor - np.log(10), abs=0.1)


@pytest.mark.long
def test_dynesty_agrees_and_its_runs_are_told_apart(tmp_path):
    def dynesty(array, amplitude="flat", **options):
        priors = bn.BinaryPriorDict(frequency=SOURCE.frequency, amplitude=amplitude)
        likelihood = quickest_likelihood(array, priors)
        options = {"nlive": 60, "sample": "unif", "bootstrap": 0, "dlogz": 1, **options}
        return bn.sample(likelihood, priors, "dynesty", outdir=tmp_path, **options), likelihood

    array = realistic(HD, snr=7)[0]
    result, likelihood = dynesty(array)
    assert result.search_parameter_keys == ["ra", "dec"]
    error = result.log_bayes_factor - grid_map(likelihood).log_bayes_factor
    assert abs(error) < 3 * result.log_evidence_err
    assert type(result.priors["amplitude"]) is bp.Uniform
    again = dynesty(array)[0].sampling_time
    assert again.total_seconds() == pytest.approx(result.sampling_time, abs=1e-5)
    quick = {"dlogz": 1e3, "nlive": 30}
    others = [
        dynesty(array, **quick),
        dynesty(array, seed=1, **quick),
        dynesty(array, "log-uniform", **quick),
        dynesty(replace(array, background=None), **quick),
    ]
    assert len({result.label, *(other.label for other, _ in others)}) == 5


POOL_SCRIPT = """
import multiprocessing, sys
import bilby, bilby_nullstream as bn

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    bilby.core.utils.random.seed(0)
    source = bn.Source(1, 0.4, 2e-8, pulsar_term=False)
    array = bn.inject(bn.simulate_array(6, toas=50), source, snr=7)
    skymap = bn.localise(array, 2e-8, model="paper")
    priors = bn.BinaryPriorDict(frequency=2e-8)
    result = bilby.run_sampler(
        bn.NullStreamLikelihood(array, priors, "amplitudes"), priors, sampler="dynesty", npool=2,
        nlive=60, sample="unif", bootstrap=0, dlogz=1, seed=0, check_point=False, save=False,
        conversion_function=bn.generate_all_parameters, print_progress=False,
    )
    print((result.log_bayes_factor - skymap.log_bayes_factor) / result.log_evidence_err)
"""


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_works_after_a_map_was_made(method, tmp_path):
    script = tmp_path / "run.py"
    script.write_text(POOL_SCRIPT)
    done = subprocess.run(
        [sys.executable, script, method], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    assert "pool with 2 processes" in done.stderr
    assert abs(float(done.stdout.split()[-1])) < 3


@pytest.mark.filterwarnings("ignore:there are only")
def test_a_loud_burst_is_not_taken_for_a_wrong_noise_model(tmp_path):
    def burst(times, size):
        return {"plus": size * np.exp(-((times / 1e7) ** 2)), "cross": 0 * times}

    quiet, place = bn.simulate_array(4, toas=50), {"ra": 1.0, "dec": 0.3}
    waves = bn.WaveformLikelihood(quiet, burst).residuals({**place, "size": 5e-6})
    array = quiet.with_residuals([p.residuals + w for p, w in zip(quiet, waves, strict=True)])
    priors = bilby.core.prior.PriorDict({**place, "size": bilby.core.prior.Uniform(0, 1e-5)})
    options = {"nlive": 30, "sample": "unif", "dlogz": 1.0, "outdir": tmp_path}
    result = bn.sample(bn.WaveformLikelihood(array, burst, priors), priors, "dynesty", **options)
    assert result.log_bayes_factor > 100
    assert not any("does not fit" in warning for warning in result.warnings)
