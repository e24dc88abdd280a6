"""Eccentric binaries through `analyse`: do its regions cover, and its eccentricities?

Each is in an array of its own, with red noise and a correlated background. The arguments are the
first binary's number and the last's, plus one. The only options that `analyse` gets turn off its
p-values and its wider noise models, which change no map. With --circular, the binaries have no
eccentricity.
"""

import math
import sys
import time
import warnings

import numpy as np
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.physics.antenna import random_directions
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.simulation.arrays import draw_distances

SEED, SNR = 27, 20
warnings.simplefilter("ignore", bn.ResultWarning)


def simulated(number, circular):
    rng = np.random.default_rng([SEED, number])
    array = bn.simulate_array(
        8,
        toas=80,
        span=6 * YEAR,
        timing_model=True,
        red_noise=bn.PowerLaw(-14.3, 3),
        background=bn.Background(-14.7, correlations="hd"),
        seed=rng,
    )
    source = bn.Source(
        *np.ravel(random_directions(1, rng)),
        frequency=rng.uniform(15e-9, 25e-9),
        cos_iota=rng.uniform(-1, 1),
        psi=rng.uniform(0, np.pi),
        phase=rng.uniform(0, 2 * np.pi),
        chirp_mass=10 ** rng.uniform(7, 9),
        eccentricity=rng.uniform(0.1, 0.7) * (not circular),
        mean_anomaly=rng.uniform(0, 2 * np.pi),
        mass_ratio=10 ** rng.uniform(-2, 0),
    )
    return bn.inject(array, source, snr=SNR, distances=draw_distances(array, rng)), source


def analysed(array):
    """The map, ln B against a circular orbit, the eccentricity's quantiles, and a remark."""
    result = bn.analyse(array, simulations=0, scrambles=0, variants=False)
    assert result.failure is None, result.failure
    orbit, second = result.search.orbit, result.search.second
    said = f"{result.search.frequency * 1e9:.1f} nHz, {result.verdict}"
    said += ", and a second" * bool(second and second.has_evidence)
    if orbit is None:
        return result.skymap, math.nan, [math.nan] * 3, said
    return result.skymap, orbit["log_bayes_factor"], orbit["eccentricity_5_50_95"], said


def measured(number):
    (array, source), start = simulated(number, "--circular" in sys.argv), time.process_time()
    skymap, gain, (low, median, high), said = analysed(array)
    level = float(skymap.crossmatch(source.ra, source.dec).searched_probability)
    print(
        f"{number}: e {source.eccentricity:.3f}, found {low:.3f} {median:.3f} {high:.3f}; "
        f"region {level:.3f}; {gain:.1f} against circular; {source.frequency * 1e9:.1f} nHz, "
        f"found {said}; {time.process_time() - start:.0f} s",
        flush=True,
    )
    found = {"in the 50% region": level < 0.5, "in the 90% region": level < 0.9}
    if not math.isnan(gain):  # which takes evidence for a circular binary
        found["an eccentric orbit is favoured"] = gain >= EVIDENCE_THRESHOLD
        found["e in its 90% interval"] = low <= source.eccentricity <= high
        found["e below its median"] = source.eccentricity < median
    return found


if __name__ == "__main__":
    numbers = [int(one) for one in sys.argv[1:] if one.isdecimal()] or [0, 40]
    rows, passed = list(map(measured, range(*numbers))), True
    for name in max(rows, key=len):
        hits = [row[name] for row in rows if name in row]
        print(f"{name}: {sum(hits)} of {len(hits)}")
        if "favoured" not in name:
            low, high = stats.binom.interval(0.999, len(hits), 0.9 if "90%" in name else 0.5)
            passed &= low <= sum(hits) <= high
    sys.exit(0 if passed else "missed")
