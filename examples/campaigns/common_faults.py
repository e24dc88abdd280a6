"""`analyse` beside a clock or ephemeris error, a background of slope 3, or chromatic noise.

The model is told of none. The `quiet` data hold no binary, and none may be claimed. The `loud` ones
hold a binary of SNR 30, which must be found in 85% of them, with regions that cover. `unmodelled`
repeats those at their own frequency in a model with no shared error, which shows why the default
has one. The arrays are short, so that a search to 100 nHz has few bands, and few modes of noise
reach past them. To save time, quiet data whose search has ln B under 2 go no further, and `analyse`
skips its p-values and variants, which can make no claim. A killed run resumes in the same folder.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

import bilby_nullstream as bn
from bilby_nullstream.inference.checks.coverage import coverage
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.simulation.arrays import draw_distances, with_new_noise

FAULTS = ("clock", "ephemeris", "slope", "chromatic")
PULSARS = {"quiet": 10, "loud": 14, "unmodelled": 14}
TOAS, SPAN, MODES, SNR = 60, 6e7, 8, 30


def faulty_array(fault, count, rng):
    array = bn.simulate_array(count, toas=TOAS, span=SPAN, uneven=True, timing_model=True, seed=rng)
    level = rng.uniform(-13.4, -12.4)
    background, errors, laws = bn.Background(-13.9, modes=MODES, correlations="hd"), [], ()
    if fault == "slope":
        background = replace(background, log10_amplitude=level, gamma=3)
    elif fault == "chromatic":
        laws = (bn.PowerLaw(level, rng.uniform(2, 4), MODES, rng.choice([2.0, 4.0])),)
    else:
        errors = [bn.SharedError(fault, level, rng.uniform(2, 5), MODES)]
    bands = [(1400.0, 1400.0), (1300.0, 1600.0), (1000.0, 2000.0)]
    pulsars = [
        replace(one, radio_frequencies=np.resize(bands[k % 3], TOAS), noise=bn.NoiseModel({}, laws))
        for k, one in enumerate(array)
    ]
    truth = replace(array, pulsars=pulsars, background=background, shared_errors=errors)
    return with_new_noise(truth, rng)


def untold(array):
    """With no model of any fault."""
    pulsars = [replace(one, noise=bn.NoiseModel()) for one in array]
    free = {"red_noise": bn.FreeRedNoise(modes=MODES), "background": bn.FreeBackground(modes=MODES)}
    return replace(array, pulsars=pulsars, shared_errors=(), **free)


def with_binary(array, rng):
    place = rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1)), rng.uniform(4e-8, 9e-8)
    angles = rng.uniform([-1, 0, 0], [1, np.pi, 2 * np.pi])
    source = bn.Source(*place, 1e-14, *angles, chirp_mass=10 ** rng.uniform(8, 9.3))
    return bn.inject(array, source, snr=SNR, distances=draw_distances(array, rng)), source


def trial(part, fault, rng):
    warnings.simplefilter("ignore", bn.ResultWarning)
    array, start = faulty_array(fault, PULSARS[part], rng), time.process_time()
    if part != "quiet":
        array, source = with_binary(array, rng)
    if part == "quiet" and (result := bn.scan(untold(array), limits=False)).log_bayes_factor < 2:
        found = {"verdict": "no detection", "failure": ""}
    elif part == "unmodelled":
        model = bn.ModelChoice(clock_error=False, ephemeris_error=False)
        result = skymap = bn.localise(untold(array), source.frequency, model=model, draws=300)
        found = {"verdict": "binary" if result.summary.detected else "no detection"}
    else:
        result = bn.analyse(untold(array), simulations=0, scrambles=0, variants=False)
        found = {"verdict": result.verdict, "failure": str(result.failure or "")}
        skymap = result.skymap
    summary = result.summary
    found |= {"log_b": summary.log_bayes_factor, "area": summary.area_90}
    found["errors"] = [one.kind for one in summary.settings["shared_errors"]]
    if part != "quiet":
        found["level"] = float(skymap.crossmatch(source.ra, source.dec).searched_probability)
        found["is_there"] = bool(abs(summary.frequency - source.frequency) * SPAN < 0.5)
    return {**found, "fault": fault, "seconds": time.process_time() - start}


def report(part, found):
    for fault in dict.fromkeys(one["fault"] for one in found):
        own = [one for one in found if one["fault"] == fault]
        verdicts = dict(Counter(one["verdict"] for one in own))
        errors = dict(Counter(" and ".join(one["errors"]) or "neither" for one in own))
        line = f"{part}, {fault}: {verdicts}; allowed for {errors}"
        if part == "quiet":
            print(f"{line}; largest ln B {max(one['log_b'] for one in own):.1f}")
        else:
            inside, area = sum(x["level"] < 0.9 for x in own), np.median([x["area"] for x in own])
            print(f"{line}; {inside} in the 90% region, of a median {area:.0f} deg²")
    claimed = [one for one in found if one["verdict"] == "binary"]
    if part == "unmodelled" or any(one["failure"] for one in found):
        return part == "unmodelled"
    if part == "quiet":
        return not claimed
    regions = [coverage([one["level"] for one in found], level) for level in (0.5, 0.9)]
    right = sum(one["is_there"] for one in claimed)
    print(f"{right} of {len(found)} found; in their regions: {[x.fraction for x in regions]}")
    return right >= 0.85 * len(found) and all(one.covers for one in regions)


if __name__ == "__main__":
    counts = {"quiet": 200, "loud": 40, "unmodelled": 22}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=counts, default=list(counts))
    parser.add_argument("--workers", type=int, default=1)
    options, passed = parser.parse_args(), []
    for part in options.parts:
        items = [FAULTS[k % len(FAULTS)] for k in range(counts[part])]
        running = {"journal": f"{part}.jsonl", "workers": options.workers, "progress": part}
        passed.append(
            report(part, run_campaign(trial, items, part, seed=int(part != "quiet"), **running))
        )
    sys.exit(0 if all(passed) else "missed")
