"""Binaries in three public releases' own times and noise: the regions of each alone, and of all.

Usage: joined_injections.py [BINARIES [WORKERS]], 40 and 2 by default. Each data set is a new draw
of the mended noise and a Hellings-Downs background. Its binary has pulsar terms, any position and
orientation, and an Earth term of SNR 8 to 12 in the joined array. It needs BILBY_NULLSTREAM_DATA,
with epta_dr2, ng15_60, ng15's noise and ppta_dr3; and tempo2. A killed run resumes.
"""

import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import bilby_nullstream as bn
from bilby_nullstream.analyses.mend_noise import mend_noise
from bilby_nullstream.inference.checks.coverage import LEVELS, coverage
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.reduced import reduce, weighted
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.simulation.arrays import draw_distances, with_new_noise
from bilby_nullstream.simulation.sensitivity import Sensitivity

BINARIES, WORKERS = [*map(int, sys.argv[1:]), *(40, 2)[len(sys.argv[1:]) :]]
BAND = 5e-9, 2e-8
SETTINGS = SamplerSettings(draws=150, live_points=350, refits=1)
FREE = {
    "red_noise": bn.FreeRedNoise(),
    "background": bn.FreeBackground(modes=14, correlations="hd"),
}


def joined():
    folder = Path(os.environ["BILBY_NULLSTREAM_DATA"])
    array = bn.read_array([folder / name for name in ("epta_dr2", "ng15_60", "ppta_dr3")])
    background = bn.Background(-14.68, modes=14, correlations="hd")
    array = replace(mend_noise(array).array, background=background)
    return array, InnerProduct(array)


def prior_at(frequency):
    return SourcePrior.isotropic(frequency, bn.AmplitudePrior.log_uniform(), CHIRP_MASSES)


def located(kept, name, array, source, rng):
    """Only the residuals change, so the first data set's noise states serve all the others."""
    start, model = time.process_time(), Model(replace(array, **FREE), WITH_PULSAR_TERMS)
    if name not in kept:
        kept[name] = model.marginalised_for(prior_at(BAND[1]))
    first, pulsars = kept[name], [weighted(pulsar, free_red=True) for pulsar in array]
    marginalised = first.with_data(reduce(array, pulsars, first.data.modes, first.terms).grams)
    posterior = solve(model, prior_at(source.frequency), rng, SETTINGS, marginalised=marginalised)
    skymap = posterior.skymap()
    return {
        "searched": float(skymap.crossmatch(source.ra, source.dec).searched_probability),
        "area": float(skymap.credible_area(0.9)),
        "log_b": posterior.log_bayes_factor,
        "doubts": list(posterior.doubts),
        "seconds": time.process_time() - start,
    }


def one_binary(kept, _, rng):
    """Each worker has its own copy of ``kept``."""
    array, weighting = kept["joined"] = kept.get("joined") or joined()
    source = bn.Source(
        ra=rng.uniform(0, 2 * np.pi),
        dec=np.arcsin(rng.uniform(-1, 1)),
        frequency=np.exp(rng.uniform(*np.log(BAND))),
        cos_iota=rng.uniform(-1, 1),
        psi=rng.uniform(0, np.pi),
        phase=rng.uniform(0, 2 * np.pi),
        chirp_mass=np.exp(rng.uniform(np.log(1e8), np.log(4e9))),
    )
    distances = draw_distances(array, rng)
    source = Sensitivity.of(weighting, source.frequency).with_snr(source, rng.uniform(8, 12))
    data = bn.inject(with_new_noise(array, rng), source, distances=distances)
    arrays = {"all three": data, **bn.split_releases(data)}
    return {name: located(kept, name, one, source, rng) for name, one in arrays.items()}


if __name__ == "__main__":
    options = {"seed": 1, "workers": WORKERS, "journal": "joined_injections.jsonl"}
    cases, covers = run_campaign(one_binary, range(BINARIES), {}, **options), []
    for name in cases[0]:
        own = {key: [case[name][key] for case in cases] for key in cases[0][name]}
        checks = [coverage(own["searched"], level) for level in LEVELS]
        covers += [check.covers for check in checks]
        print(
            f"{name}: median 90% area {np.median(own['area']):,.0f} deg², median ln B "
            f"{np.median(own['log_b']):.1f}, {np.sum(np.array(own['log_b']) >= 3)} with evidence, "
            f"{sum(map(bool, own['doubts']))} with doubts, {np.median(own['seconds']):.0f} s each",
            *checks,
            sep="\n  ",
        )
    sys.exit(not all(covers))
