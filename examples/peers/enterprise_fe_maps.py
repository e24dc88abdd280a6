"""Print the time that enterprise_extensions takes for Fe maps, and each map's largest 2Fe."""

import contextlib
import json
import sys
import time

import healpy
import numpy as np
from enterprise.signals.gp_signals import TimingModel
from enterprise_extensions.frequentist.Fe_statistic import FeStat
from enterprise_model import build_pta, load_pulsars

folder, nside, *frequencies = sys.argv[1], int(sys.argv[2]), *map(float, sys.argv[3:])
start = time.perf_counter()
pulsars = load_pulsars(folder)
with contextlib.redirect_stdout(sys.stderr):
    pta = build_pta(pulsars, timing=TimingModel)  # FeStat needs each pulsar to have a basis
    # FeStat reads the residuals themselves, so the model's dips are taken out here.
    for pulsar, delay in zip(pulsars, pta.get_delay({}), strict=True):
        pulsar.residuals = pulsar.residuals - delay
    statistic = FeStat(pulsars, params={}, pta=pta)
    sky = np.array(healpy.pix2ang(nside, np.arange(12 * nside**2)))
    wall, cpu = time.perf_counter(), time.process_time()
    two_fe = [2 * statistic.compute_Fe(frequency, sky).max() for frequency in frequencies]
times = {
    "wall": time.perf_counter() - wall,
    "cpu": time.process_time() - cpu,
    "set_up": wall - start,
}
print(json.dumps({**times, "two_fe": two_fe}))
