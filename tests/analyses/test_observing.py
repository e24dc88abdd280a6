"""What hosts tell an observer."""

from datetime import date

import astropy.units as u
import numpy as np
import pytest
from astropy.constants import G
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck18
from astropy.time import Time
from scipy.integrate import solve_ivp

import bilby_nullstream as bn
from bilby_nullstream.analyses.hosts.observing import as_mjd, orbits, sexagesimal
from bilby_nullstream.physics.binary import binary_amplitude
from bilby_nullstream.physics.constants import DAY, SOLAR_MASS, YEAR
from bilby_nullstream.sampling.draws import Draws

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")


def test_positions_are_spelled_as_astropy_spells_them():
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 2 * np.pi, 200), np.r_[-1e-3, rng.uniform(-1.57, 1.57, 199)]
    sky, ours, style = (
        SkyCoord(ra, dec, unit="rad"),
        sexagesimal(ra, dec),
        {"sep": ":", "pad": True},
    )
    assert (ours["ra_hms"] == sky.ra.to_string("hour", precision=2, **style)).all()
    assert (ours["dec_dms"] == sky.dec.to_string(precision=1, alwayssign=True, **style)).all()
    assert sexagesimal(np.array([-1e-9]), np.zeros(1))["ra_hms"] == "00:00:00.00"


def test_an_orbit_agrees_with_kepler_and_with_integrating_its_decay():
    mass, frequency, z, later = 6e9, 4e-8, 0.1, 20 * YEAR
    distance = Planck18.luminosity_distance(z).value
    values = {"ra": 1, "dec": 0, "frequency": frequency}
    values["amplitude"] = binary_amplitude(mass, distance, frequency)
    columns = {name: np.full(4, float(value)) for name, value in values.items()}
    draws = Draws({**columns, "phase": 1 + np.pi * np.arange(4)})
    place = np.ones(2), np.zeros(2), np.full(2, distance), np.array([3e10, np.nan])
    found = orbits(*place, draws, later)

    def slopes(_, state):
        chirp = 96 / 5 * np.pi ** (8 / 3) * (mass * SOLAR_MASS) ** (5 / 3) * state[0] ** (11 / 3)
        return chirp, np.pi * state[0]

    then, angle = solve_ivp(slopes, (0, later), [frequency, 0.5], rtol=1e-10, atol=0).y[:, -1]
    assert then > 1.05 * frequency
    assert found["period"] == pytest.approx(2 / then / YEAR)
    assert found["orbital_phase"] == pytest.approx(np.degrees(angle) % 90, abs=1e-3)
    assert found["orbital_phase_error"] == pytest.approx(0, abs=1e-6)
    total = [3e10, mass * 2**1.2 / (1 + z)] * u.M_sun
    separation = np.cbrt(G * total / (np.pi * then * (1 + z) * u.Hz) ** 2).to(u.pc)
    assert found["separation"] == pytest.approx(separation.value, rel=1e-4)
    angular = (separation * Planck18.arcsec_per_kpc_proper(z)).to_value(u.uas)
    assert found["angular_separation"] == pytest.approx(angular, rel=1e-4)
    assert np.isnan(orbits(*place, draws, 300 * YEAR)["period"]).all()  # it has merged


def test_hosts_carry_the_catalogues_columns_and_the_injected_orbit(tmp_path):
    (tmp_path / "list.csv").write_text("name,ra,dec,z,Vmag\nA,60,20,0.02,13.5\nB,200,-40,0.03,\n")
    options = {"cos_iota": 0.2, "phase": 1.0, "pulsar_term": False, "pulsars": 8, "toas": 40}
    made = bn.simulate(frequency=5e-9, position=np.radians([60, 20]), snr=100, **options)
    skymap = bn.localise(made.array, 5e-9, model="paper")
    result = bn.hosts(skymap, tmp_path / "list.csv", date=made.array.reference_time / DAY + 100)
    host, other = result.table
    assert [host[x] for x in ("ra_hms", "dec_dms")] == ["04:00:00.00", "+20:00:00.0"]
    assert (host["redshift"], host["magnitude"]) == (0.02, 13.5) and np.isnan(other["magnitude"])
    assert host["period"] == pytest.approx(2 / 5e-9 / YEAR, rel=1e-3)
    true = np.degrees(0.5 + np.pi * 5e-9 * 100 * DAY)
    assert abs(host["orbital_phase"] - true) < 2 * host["orbital_phase_error"] < 4
    assert "To observe (magnitudes: Vmag), with the orbit on 2008-11-2" in str(result)


def test_dates():
    same = ["2027-03-01", date(2027, 3, 1), Time("2027-03-01", scale="tt"), "61465", 61465]
    assert list(map(as_mjd, same)) == [61465] * 5
    for bad in ["01/03/2027", 2027, "soon", np.nan]:
        with pytest.raises(bn.InputError, match="2027-03-01"):
            as_mjd(bad)
