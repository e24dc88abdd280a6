"""Runs in ligo.skymap's environment: the credible level in volume of each of a table's draws."""

import json
import sys

from astropy.coordinates import SkyCoord
from astropy.table import QTable
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch

skymap, draws = read_sky_map(sys.argv[1], moc=True), QTable.read(sys.argv[2])
places = SkyCoord(draws["ra"], draws["dec"], draws["luminosity_distance"])
found = crossmatch(skymap, places, contours=(0.9,))
print(json.dumps([found.searched_prob_vol.tolist(), float(found.contour_vols[0])]))
