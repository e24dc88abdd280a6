"""Priors on the total mass and the mass ratio."""

import bilby
import numpy as np
import pytest
from bilby.core.prior import DeltaFunction, Gaussian, LogUniform, Uniform
from scipy import stats

import bilby_nullstream as bn

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")


@pytest.mark.parametrize(
    ("mass", "ratio"),
    [
        (DeltaFunction(5e9), Uniform(0, 1)),
        (LogUniform(1e8, 1e10), DeltaFunction(0.3)),
        (Gaussian(5e9, 2e8), LogUniform(0.01, 1)),
        (LogUniform(1e8, 1e10), Uniform(0.5, 1)),
    ],
)
def test_the_chirp_mass_and_what_is_drawn_back_follow_the_priors(mass, ratio, tmp_path):
    priors, rng = bn.BinaryPriorDict(total_mass=mass, mass_ratio=ratio), np.random.default_rng(0)
    m, q = (one.rescale(rng.random(4000)) for one in (mass, ratio))
    induced = priors["chirp_mass"]
    assert stats.kstest(m * q**0.6 / (1 + q) ** 1.2, induced.cdf).pvalue > 1e-3
    grid = induced.rescale(rng.random(100))
    slopes = (induced.cdf(grid * (1 + 1e-11)) - induced.cdf(grid)) / (1e-11 * grid)
    np.testing.assert_allclose(induced.prob(grid), slopes, rtol=1e-3)
    sample = {"chirp_mass": induced.rescale(rng.random(4000))}
    back = bn.generate_all_parameters(sample, priors=priors, seed=1)
    for name, prior in [("total_mass", mass), ("mass_ratio", ratio)]:
        if prior.is_fixed:
            assert (back[name] == prior.peak).all()
        else:
            assert stats.kstest(back[name], prior.cdf).pvalue > 1e-3
    priors.to_file(tmp_path, "masses")
    again = bn.BinaryPriorDict(filename=tmp_path / "masses.prior")
    np.testing.assert_allclose(again["chirp_mass"].cdf(grid), induced.cdf(grid))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mass_ratio": 0.5}, "total_mass and perhaps"),
        ({"total_mass": 1e9, "chirp_mass": 1e9}, "or else on total_mass"),
        ({"total_mass": Uniform(8, 10)}, "not a logarithm"),
        ({"total_mass": 1e9, "mass_ratio": Uniform(1, 10)}, "0 to 1"),
    ],
)
def test_priors_that_make_no_sense_are_refused(given, message):
    with pytest.raises(bn.InputError, match=message):
        bn.BinaryPriorDict(**given)


def test_a_run_measures_the_mass_ratio(tmp_path):
    made = bn.simulate(frequency=1e-8, chirp_mass=2e9, distance=100, pulsars=4, toas=40)
    priors = bn.BinaryPriorDict(
        frequency=1e-8, position=(made.source.ra, made.source.dec), distance=100
    )
    del priors["chirp_mass"]
    priors.update(total_mass=8e9, mass_ratio=Uniform(0, 1))
    options = {"model": "paper", "pulsar_term": True, "nsamples": 400, "outdir": tmp_path}
    result = bn.sample(made.array, priors, **options)
    ratio = result.posterior["mass_ratio"]
    np.testing.assert_allclose(
        8e9 * ratio**0.6 / (1 + ratio) ** 1.2, result.posterior["chirp_mass"]
    )
    assert 0.08 < ratio.median() < 0.2 and "Mass ratio" in dict(result.rows())  # it is 0.126
    saved = bilby.read_in_result(next(tmp_path.glob("*_result.json")))
    assert saved.priors["chirp_mass"].mass_ratio == Uniform(0, 1)
