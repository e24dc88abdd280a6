"""Binaries at SNR 20 in 25 pulsars, of which 6 are known to 0.3 pc: do the fringed regions cover?

Prints the table in docs/evidence.md. The first argument sets the number of workers, and any others
choose among the cases.
"""

import sys
import time
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream.data.pulsar import Distance
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.physics.antenna import random_directions
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.simulation.arrays import draw_distances, with_new_noise

PRECISE, ERROR, SNR, SEED = np.linspace(0.15, 0.45, 6), 3e-4, 20, 27
SETTINGS = SamplerSettings(draws=500, live_points=500)


class Case(NamedTuple):
    frequency: float
    count: int
    least_gain: float = 0.0
    tries_wrong_distance: bool = False
    is_frequency_free: bool = False
    is_noise_free: bool = False
    is_exact: bool = True


CASES = {
    "2nHz": Case(2e-9, 60, least_gain=10, tries_wrong_distance=True),
    "4nHz": Case(4e-9, 30),
    "free-frequency": Case(2e-9, 30, is_frequency_free=True),
    "given": Case(2e-9, 30, is_exact=False),
    "free-noise": Case(3e-9, 20, is_noise_free=True),
}


def array_of(case):
    """19 years of white noise, to which one case adds red noise and a correlated background."""
    noise = {}
    if case.is_noise_free:
        background = bn.Background(-15.3, modes=10, correlations="hd")
        noise = {"red_noise": bn.PowerLaw(-15, 3.5, 10), "background": background}
    array = bn.simulate_array(25, toas=60, span=6e8, timing_model=True, seed=100, **noise)
    known = [
        replace(p, distance=Distance(kpc, ERROR)) for p, kpc in zip(array, PRECISE, strict=False)
    ]
    return replace(array, pulsars=[*known, *array.pulsars[len(known) :]])


def recover(shared, _, rng):
    """The area and the truth's credible level: with phases free, tied, and tied wrongly."""
    warnings.simplefilter("ignore", bn.ResultWarning)
    case, array = shared
    band = (case.frequency / 1.3, case.frequency * 1.3) if case.is_frequency_free else None
    frequency = stats.loguniform(*band).rvs(random_state=rng) if band else case.frequency
    place, angles = np.ravel(random_directions(1, rng)), rng.uniform([-1, 0, 0], [1, np.pi, 6.283])
    mass = stats.loguniform(*CHIRP_MASSES).rvs(random_state=rng)
    source, distances = (
        bn.Source(*place, frequency, 1e-14, *angles, mass),
        draw_distances(array, rng),
    )
    data = bn.inject(with_new_noise(array, rng), source, snr=SNR, distances=distances)
    if case.is_noise_free:
        background = bn.FreeBackground(modes=10, correlations="hd")
        data = replace(data, red_noise=bn.FreeRedNoise(modes=10), background=background)
    if not case.is_exact:  # as if it came from these data
        frequency += rng.normal() * 0.55 / (SNR * array.span)
    signal = replace(WITH_PULSAR_TERMS, is_frequency_exact=case.is_exact)
    prior = SourcePrior.isotropic(band or frequency, bn.AmplitudePrior.log_uniform(), CHIRP_MASSES)
    posterior = solve(Model(data, signal), prior, rng, SETTINGS, in_one_bin=True)
    maps, start = [posterior.free_map], time.process_time()
    maps.append(posterior.skymap())
    seconds = time.process_time() - start
    if case.tries_wrong_distance:
        # 1.5 pc changes no pulsar term's frequency, so the posterior with free phases is the same.
        quoted, p = list(posterior.marginalised.distances), rng.integers(len(PRECISE))
        quoted[p] = Distance(distances[p] + rng.choice([-5, 5]) * ERROR, ERROR)
        misled = replace(posterior, marginalised=replace(posterior.marginalised, distances=quoted))
        maps.append(misled.skymap())
    return [[one.credible_area(0.9), one.crossmatch(*place)[1], seconds] for one in maps]


workers, failed = int(sys.argv[1]) if sys.argv[1:] else 2, False
for name in sys.argv[2:] or CASES:
    case = CASES[name]
    shared, journal = (case, array_of(case)), f"phase_connection_{name}.jsonl"
    rows = run_campaign(
        recover, range(case.count), shared, seed=SEED, journal=journal, workers=workers
    )
    areas, levels, seconds = np.transpose(rows)
    medians = np.median(areas, axis=1)
    for phases, own, median in zip(("free", "tied", "one wrong"), levels, medians, strict=False):
        hits = [int(np.sum(own < level)) for level in (0.5, 0.9)]
        low, high = stats.binom.interval(0.999, case.count, [0.5, 0.9])
        failed |= not np.all((low <= hits) & (hits <= high))
        print(f"| {name} | {phases} | {case.count} | {hits[0]} | {hits[1]} | {median:.3g} |")
    failed |= medians[0] < case.least_gain * medians[1]
    print(f"{medians[0] / medians[1]:.1f} times smaller, in {np.median(seconds):.1f} s", flush=True)
    if case.is_exact and not (case.is_frequency_free or case.is_noise_free):
        model = bn.ModelChoice(free_red_noise=False, background=False, mend_noise=False)
        told = bn.forecast(shared[1], case.frequency, snr=SNR, nside=1, draws=8, model=model)
        print(f"forecast: {told.summary['median_area_90'][0]:.3g} deg²")
sys.exit(int(failed))
