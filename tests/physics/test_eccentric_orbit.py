"""The eccentric waveform, against integrations of the motion and against the circular one."""

import numpy as np
import pytest
from integrated_orbit import integrated, match
from scipy.integrate import solve_ivp

import bilby_nullstream as bn
from bilby_nullstream.physics.binary import pulsar_residuals, time_to_merger
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.physics.eccentric_binary import eccentric_anomaly, eccentric_residuals
from bilby_nullstream.physics.eccentric_orbit import orbit_at, periastron_advance

TIMES = np.linspace(-7.5, 7.5, 600) * YEAR
SOURCE = vars(bn.Source(1.0, 0.3, 2e-8, 1e-14, 0.4, 0.7, 2.0, 2e9, mean_anomaly=1.0))


@pytest.mark.parametrize("eccentricity", [0.1, 0.5, 0.8])
def test_the_waveform_matches_an_integration_of_the_motion(eccentricity):
    source, *expected = integrated(5e8, 0.5, 2e-8, eccentricity, 0.4, TIMES)
    found = [eccentric_residuals(TIMES, source, pattern) for pattern in np.eye(2)]
    assert match(found, expected) > 0.99
    left_out = 2 * periastron_advance(source)  # the order of the amplitude's first correction
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(expected), rel=left_out)
    if eccentricity > 0.1:  # the test can tell: it fails without the periastron's advance
        fixed = [eccentric_residuals(TIMES, {**source, "chirp_mass": None}, x) for x in np.eye(2)]
        assert match(fixed, expected) < match(found, expected) - 0.005


@pytest.mark.parametrize("chirp_mass", [None, 1e7, 5e9])
def test_with_no_eccentricity_it_is_the_circular_waveform(chirp_mass):
    source, pattern = {**SOURCE, "chirp_mass": chirp_mass}, np.array([0.3, -0.5])
    circular = pulsar_residuals(TIMES, source, pattern, 3000 * YEAR)
    found = eccentric_residuals(TIMES, source, pattern, 3000 * YEAR)
    np.testing.assert_allclose(found, circular, atol=1e-6 * np.abs(circular).max(), rtol=0)


@pytest.mark.parametrize("eccentricity", [0.05, 0.7])
def test_the_orbit_of_a_pulsar_term_follows_peters_equations(eccentricity):
    source = {**SOURCE, "eccentricity": eccentricity}

    def rates(_, state):
        log_f, e = state[:2]
        now = {**source, "frequency": np.exp(log_f), "eccentricity": e}
        unit = YEAR / time_to_merger(2e9, now["frequency"]) / (1 - e * e) ** 2.5
        turning = np.pi * now["frequency"] * YEAR
        return (
            3 / 8 * unit * (1 + 73 / 24 * e**2 + 37 / 96 * e**4) / (1 - e * e),
            -19 / 48 * unit * e * (1 + 121 / 304 * e**2),
            2 * turning,
            turning * (1 - periastron_advance(now)),
        )

    start = np.log(2e-8), eccentricity, 2.0, 1.0
    log_f, e, *angles = solve_ivp(rates, (0, -5000), start, rtol=1e-10, atol=1e-12).y[:, -1]
    then = orbit_at(-5000 * YEAR, source)
    assert (then["frequency"], then["eccentricity"]) == pytest.approx((np.exp(log_f), e), 1e-5, 0)
    assert [then["phase"], then["mean_anomaly"]] == pytest.approx(angles, abs=0.01)


def test_keplers_equation_is_solved_up_to_a_nearly_radial_orbit():
    e, anomaly = np.array([[0.0], [0.3], [0.9], [0.9999]]), np.linspace(-9, 9, 2001)
    sin, cos = eccentric_anomaly(anomaly - e * np.sin(anomaly), e)
    assert np.abs(cos + 1j * sin - np.exp(1j * anomaly)).max() < 1e-9


def test_an_injection_is_eccentric_and_its_files_remember_that(tmp_path):
    made = bn.simulate(frequency=2e-8, eccentricity=0.6, pulsars=3, residuals="zero", span=4e8)
    power = np.abs(np.fft.rfft(made.array.pulsars[0].residuals)) ** 2
    assert power[[4, 12]].min() > 0.01 * power[8] > 1e6 * power[[5, 6, 7]].max()
    made.save(tmp_path)
    assert bn.read_array(tmp_path).injected[0].source == made.array.injected[0].source
    assert "e = 0.6" in str(made)


def test_an_orbit_beyond_the_model_is_refused():
    with pytest.raises(bn.InputError, match="eccentricity"):
        bn.Source(1.0, 0.3, 2e-8, eccentricity=1.0)
    with pytest.raises(bn.InputError, match="merger"):
        bn.inject(bn.simulate_array(3), bn.Source(1, 0, 5e-8, chirp_mass=9e9, eccentricity=0.8))
