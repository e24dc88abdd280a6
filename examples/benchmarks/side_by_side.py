"""The table of docs/speed.md: enterprise and bilby_nullstream in one run, on one thread each.

Both read the same files and use the same noise model. Their results are compared first, and a
disagreement stops the run. Every row times a public call. With `maps`, only those rows are run.
"""

import os

os.environ.update(BILBY_NULLSTREAM_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import json
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial

import bilby
import healpy
import numpy as np
from timing import best_time, data_folder, run_peer

import bilby_nullstream as bn
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.noise.weighting import NoiseWeighting

FREQUENCY, DRAWS = 4.5e-9, 10_000
EPTA = data_folder() / "epta_dr2"
differences = []


def duration(seconds):
    for unit, size in [("h", 3600), ("s", 1), ("ms", 1e-3), ("µs", 1e-6)]:
        if seconds >= size or unit == "µs":
            return f"{float(f'{seconds / size:.2g}'):,g} {unit}"


def row(job, theirs, ours):
    ratio = float(f"{theirs / ours:.2g}")
    print(f"| {job} | {duration(theirs)} | {duration(ours)} | {ratio:,.10g} |", flush=True)


def agree(what, ours, theirs):
    differences.append(np.max(np.abs(np.subtract(ours, theirs)) / np.maximum(np.abs(theirs), 1)))
    if not differences[-1] < 1e-3:
        sys.exit(f"{what}: we have {ours}, and enterprise has {theirs}")


def posterior_of(array, frequency=FREQUENCY, prior=None):
    return SkyPosterior(NoiseWeighting(array).products(frequency), array.positions, prior)


def pixel_centres(nside):
    colatitude, ra = healpy.pix2ang(nside, np.arange(12 * nside**2))
    return ra, np.pi / 2 - colatitude


def their_map(folder, nside):
    theirs = run_peer("ENTERPRISE_PYTHON", "enterprise_fe_maps.py", folder, nside, FREQUENCY)
    ours = posterior_of(bn.read_array(folder)).two_fe(*pixel_centres(nside)).max()
    agree("the largest 2Fe", ours, theirs["two_fe"][0])
    return theirs


def maps():
    theirs, array = their_map(EPTA, 32), bn.read_array(EPTA)
    whole_job = best_time(lambda: bn.localise(bn.read_array(EPTA), FREQUENCY, nside=32), 3)
    row("Files to a map", theirs["set_up"] + theirs["wall"], whole_job)
    bn.localise(array, 2 * FREQUENCY, nside=32)
    ratios = []
    for name, frequency, prior in [
        ("flat prior", FREQUENCY, "flat"),
        ("log-uniform prior", FREQUENCY, "log-uniform"),
        ("at 1/year, where the prior's bounds matter", 1 / (365.25 * 86400), "flat"),
    ]:
        ours = best_time(partial(bn.localise, array, frequency, nside=32, prior=prior))
        row(f"A second `localise`, {name}", theirs["wall"], ours)
        ratios.append(theirs["wall"] / ours)
    return ratios[0]


def likelihood_call(name, frequency):
    array = bn.read_array(EPTA)
    priors = bn.BinaryPriorDict(frequency=frequency, amplitude=bn.AmplitudePrior(0, 1e-13))
    sources = [priors.sample() for _ in range(30)]
    arguments = json.dumps(array.reference_time), json.dumps(list(map(bn.to_enterprise, sources)))
    theirs = run_peer("ENTERPRISE_PYTHON", "enterprise_likelihood_time.py", EPTA, *arguments)
    ratio = bn.NullStreamLikelihood(array, priors).log_likelihood_ratio
    agree("likelihood ratios", list(map(ratio, sources)), theirs["ratios"])
    ours = best_time(lambda: list(map(ratio, sources)), 100) / len(sources)
    row(f"A likelihood call, {name} frequency", theirs["seconds"], ours)
    return theirs["seconds"]


def full_posterior(their_call, outdir):
    """enterprise would need hours, so its time is its cost per call times dynesty's calls."""
    priors = bn.BinaryPriorDict(frequency=FREQUENCY)
    likelihood = bn.NullStreamLikelihood(bn.read_array(EPTA), priors)
    common = {"outdir": outdir, "save": False, "seed": 0}
    exact = [
        bilby.run_sampler(likelihood, priors, sampler="nullstream", nsamples=DRAWS, **common)
        for _ in range(3)
    ]
    walks = {"nlive": 300, "sample": "acceptance-walk", "naccept": 10}
    quiet = {"check_point": False, "print_progress": False}
    nested = bilby.run_sampler(likelihood, priors, **walks, **quiet, **common)
    if abs(nested.log_bayes_factor - exact[0].log_bayes_factor) > 4 * nested.log_evidence_err:
        sys.exit(f"ln B is {nested.log_bayes_factor} and {exact[0].log_bayes_factor}")
    # dynesty's calls and its effective samples both grow in proportion to its live points.
    scale = DRAWS / nested.meta_data["run_statistics"]["neffsamples"]
    theirs = their_call * nested.num_likelihood_evaluations * scale
    row("10,000 samples, dynesty on both (projected)", theirs, nested.sampling_time * scale)
    row("10,000 samples, our own sampler", theirs, min(run.sampling_time for run in exact))


def growth(name, pulsars, toas, nside):
    array = bn.simulate_array(pulsars, toas=toas, timing_model=True, red_noise=bn.PowerLaw(-14, 4))
    noise = replace(array.pulsars[0].noise, white={"a": bn.WhiteNoise(1.0, 1e-9)})
    named = [replace(pulsar, backends=np.full(toas, "a"), noise=noise) for pulsar in array]
    with tempfile.TemporaryDirectory() as folder:
        bn.write_array(replace(array, pulsars=named), folder)
        theirs = their_map(folder, nside)
        ours = best_time(lambda: bn.localise(bn.read_array(folder), FREQUENCY, nside=nside), 3)
    row(name, theirs["set_up"] + theirs["wall"], ours)


warnings.simplefilter("ignore", bn.ResultWarning)
bilby.core.utils.setup_logger(log_level="ERROR")
bilby.core.utils.random.seed(0)
print("| Job | enterprise | bilby_nullstream | Times faster |\n|---|--:|--:|--:|")
speed_up = maps()
if sys.argv[1:] == ["maps"]:
    sys.exit(int(speed_up < 150))
call = likelihood_call("fixed", FREQUENCY)
likelihood_call("free", (1e-9, 1e-7))
with tempfile.TemporaryDirectory() as scratch:
    full_posterior(call, scratch)
growth("Files to a map: 10 pulsars of 2,000 TOAs, 768 pixels", 10, 2000, 8)
growth("… ten times the pulsars", 100, 2000, 8)
growth("… ten times the TOAs", 10, 20_000, 8)
growth("… 16 times the pixels", 10, 2000, 32)
print(f"\nThe two sides' 2Fe and likelihood ratios differ by {max(differences):.0e} at most.")
sys.exit(int(speed_up < 150))
