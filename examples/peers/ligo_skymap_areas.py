"""Runs in ligo.skymap's environment: measure each map, and write it again beside itself."""

import json
import sys

from astropy.coordinates import SkyCoord
from ligo.skymap.io import read_sky_map, write_sky_map
from ligo.skymap.postprocess import crossmatch

ra, dec, *paths = sys.argv[1:]
answers = []
for path in paths:
    table = read_sky_map(path, moc=True)
    found = crossmatch(table, SkyCoord(float(ra), float(dec), unit="rad"), contours=(0.5, 0.9))
    answers.append([*map(float, found.contour_areas), float(found.searched_prob)])
    write_sky_map(f"{path}.moc.fits", table)
    if "flat" in path:
        write_sky_map(f"{path}.ring.fits.gz", read_sky_map(path, nest=False)[0], nest=False)
print(json.dumps(answers))
