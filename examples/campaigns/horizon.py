"""A search's horizon and number density, by hand from limits.ecsv and beside NANOGrav's.

    python horizon.py FOLDER

FOLDER is what `scan` or `analyse` wrote. With none, the 60 of NANOGrav's 67 pulsars in
BILBY_NULLSTREAM_DATA are searched first. The calculation by hand uses astropy alone, and the exit
status is 1 if the saved tables differ from it.
"""

import os
import sys
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.constants import G, c
from astropy.cosmology import Planck18, z_at_value
from astropy.table import Table

# The abstract of arXiv:2306.16222: the limit on h over the whole sky, at its best frequency in nHz.
PUBLISHED_LIMIT, PUBLISHED_AT = 8e-15, 6.0
# Printed by two versions of distance_limit_freq_sky.ipynb in nanograv/15yr_cw_analysis, from the
# first version of that paper's data: a band in nHz, RA and Dec, and Mpc for 3e9 solar masses.
PUBLISHED_HORIZONS = [((10.1, 11.8), 15, -15, 222.5), ((16.0, 18.7), 300, -5, 697.4)]
TOLERANCE = 1e-3


def horizon(h, hertz, solar_masses):
    mass, frequency = solar_masses * u.M_sun, hertz * u.Hz
    return (2 * (G * mass) ** (5 / 3) * (np.pi * frequency) ** (2 / 3) / c**4 / h).to_value(u.Mpc)


def density(megaparsecs):
    redshift = z_at_value(Planck18.luminosity_distance, megaparsecs * u.Mpc, zmin=1e-12)
    return -np.log(0.05) / Planck18.comoving_volume(redshift).value


def worst(saved, by_hand):
    return np.nanmax(np.abs(np.array(saved) / by_hand - 1))


if sys.argv[1:]:
    folder = Path(sys.argv[1])
else:
    import bilby_nullstream as bn

    folder, data = Path("ng15_scan"), Path(os.environ["BILBY_NULLSTREAM_DATA"])
    array = bn.read_array(data / "ng15_60", data / "ng15/v1p1_all_dict.json")
    bn.scan(array, (2e-9, 2e-8), limit_frequency=17.3e-9, simulations=0).save(folder)
limits, sky, saved = (Table.read(folder / f"{x}.ecsv") for x in ("limits", "sky_limits", "horizon"))

rows = saved[np.isfinite(saved["horizon"])]
strain = np.interp(rows["frequency"], limits["frequency"], limits["h_limit"])
distances = horizon(np.array(strain), np.array(rows["frequency"]), np.array(rows["chirp_mass"]))
maps, header = hp.read_map(folder / "horizon.fits", field=None, nest=True, h=True)
masses = np.array([value for key, value in header if key.startswith("MCHIRP")])
over_sky = horizon(np.array(sky["h_limit"]), sky.meta["frequency"], masses[:, None])
differences = {
    f"{len(rows)} horizons": worst(rows["horizon"], distances),
    "their number densities": worst(rows["number_density"], density(distances)),
    f"horizon.fits, {maps.size} values": worst(np.where(maps > 0, maps, np.nan), over_sky),
}
for name, difference in differences.items():
    print(f"{name}: at most {difference:.1e} from the calculation by hand")

ours = limits[np.abs(limits["frequency"] * 1e9 - PUBLISHED_AT).argmin()]
print(
    "\n| For 1e9 solar masses | nHz | h | Horizon, Mpc | Binaries per Mpc³ |\n|---|--:|--:|--:|--:|"
)
for name, h, hertz in [
    ("NANOGrav's published limit, converted", PUBLISHED_LIMIT, PUBLISHED_AT * 1e-9),
    ("Ours", ours["h_limit"], ours["frequency"]),
]:
    reach = horizon(h, hertz, 1e9)
    print(f"| {name} | {hertz * 1e9:.3g} | {h:.2g} | {reach:.3g} | {density(reach):.2g} |")

has_every_bin = (folder / "all_sky_limits.ecsv").exists()
sky = Table.read(folder / "all_sky_limits.ecsv") if has_every_bin else sky
frequencies = (
    np.array(sky["frequency"]) if has_every_bin else np.full(len(sky), sky.meta["frequency"])
)
print("\n| Horizon for 3e9 solar masses, Mpc | NANOGrav's | Ours |\n|---|--:|--:|")
for (low, high), ra, dec, published in PUBLISHED_HORIZONS:
    hertz = frequencies[np.abs(frequencies - 1e-9 * np.sqrt(low * high)).argmin()]
    strains = np.array(sky["h_limit"][frequencies == hertz])
    h = strains[hp.ang2pix(hp.npix2nside(len(strains)), ra, dec, nest=True, lonlat=True)]
    found = f"{horizon(h, hertz, 3e9):.0f}, at {hertz * 1e9:.3g} nHz"
    if not 0.9 * low < hertz * 1e9 < 1.1 * high:
        found = "needs --all-sky-limits, or a --limit-frequency in this band"
    print(f"| {low} to {high} nHz, RA {ra}°, Dec {dec}° | {published:.0f} | {found} |")
sys.exit(int(not max(differences.values()) < TOLERANCE))
