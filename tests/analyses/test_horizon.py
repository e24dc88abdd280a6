"""Limits as distances and number densities, and in finer steps of frequency."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.constants import G, c
from astropy.cosmology import Planck18

import bilby_nullstream as bn
from bilby_nullstream.io.outputs.horizon_fits import write_horizon

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

NOISE = bn.simulate_array(4, toas=40, seed=1)
QUICK = {"model": "paper", "simulations": 0, "scrambles": 0, "nside": 4}


@pytest.fixture(scope="module")
def search():
    array = bn.inject(NOISE, bn.Source(1.0, 0.3, 3e-8, pulsar_term=False), snr=9)
    return bn.scan(array, frequencies=[1e-8, 3e-8], chirp_mass=2.5e9, all_sky_limits=True, **QUICK)


def by_hand(h, frequency, mass):
    strength = 2 * (G * mass * u.M_sun) ** (5 / 3) * (np.pi * frequency * u.Hz) ** (2 / 3) / c**4
    return strength.to_value(u.Mpc) / np.array(h)


def test_the_horizon_and_the_density_agree_with_a_calculation_by_hand(search):
    table = search.limits.horizon
    quiet, loud = table[table["chirp_mass"] == 1e9]
    reach = by_hand(search.limits.by_frequency["h_limit"][0], 1e-8, 1e9)
    assert quiet["horizon"] == pytest.approx(reach, rel=1e-6)
    assert Planck18.luminosity_distance(quiet["redshift"]).value == pytest.approx(reach, rel=1e-4)
    volume = Planck18.comoving_volume(quiet["redshift"]).value
    assert np.exp(-quiet["number_density"] * volume) == pytest.approx(0.05, rel=1e-3)
    radius = np.mean(by_hand(search.limits.over_sky["h_limit"], 1e-8, 1e9) ** 3) ** (1 / 3)
    assert quiet["effective_radius"] == pytest.approx(radius, rel=1e-6)
    ratio = quiet["number_density"] / quiet["number_density_by_direction"]
    assert ratio == pytest.approx((radius / reach) ** 3, rel=0.1)
    # One binary is seen at 30 nHz, and a steady Earth term cannot describe the heaviest.
    assert loud["horizon"] > 0 and np.isnan(loud["number_density"])
    assert np.isnan(table[table["chirp_mass"] == 1e10]["horizon"][1])
    assert "at 10 nHz" in dict(search.rows())["Horizon"]


def test_healpy_opens_the_map(search, tmp_path):
    write_horizon(search.tables()["sky_horizon"], tmp_path / "horizon.fits")
    ring, header = hp.read_map(tmp_path / "horizon.fits", field=["HORIZON_2P5E9"], h=True)
    sky = search.limits.over_sky
    there = ring[hp.ang2pix(hp.get_nside(ring), sky["ra"], sky["dec"], lonlat=True)]
    np.testing.assert_allclose(there, by_hand(sky["h_limit"], 1e-8, 2.5e9), rtol=1e-6)
    assert dict(header)["MCHIRP4"] == 2.5e9 and dict(header)["GWFREQ"] == 1e-8


def test_finer_bands_share_out_the_same_evidence():
    array = bn.inject(NOISE, bn.Source(1.0, 0.3, 11e-9), snr=2)
    options = {**QUICK, "pulsar_term": True, "draws": 300, "limits": False}
    whole, fine = (bn.scan(array, (9e-9, 12e-9), steps_per_bin=n, **options) for n in (1, 3))
    assert (len(whole.spectrum), len(fine.spectrum)) == (1, 3)
    error = np.hypot(*(one.summary.log_bayes_factor_error for one in (whole, fine)))
    assert abs(fine.log_bayes_factor - whole.log_bayes_factor) < 3.3 * error
    for bad in [{"steps_per_bin": 0.5}, {"steps_per_bin": 2, "frequencies": [1e-8]}]:
        with pytest.raises(bn.InputError, match="steps_per_bin"):
            bn.scan(array, **bad)
