"""The table of docs/evidence.md: enterprise and bilby_nullstream in one run.

Both read the same files and use the same noise model, on one thread unless a row says otherwise.
Their results are compared first, and a disagreement stops the run. Every row times a public call.
Arguments choose among the parts: full_model, maps, sampling and files.
"""

import os

os.environ.update(BILBY_NULLSTREAM_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import json
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import bilby
import healpy
import numpy as np
from timing import best_time, data_folder, run_peer

import bilby_nullstream as bn
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.simulation.arrays import signal_residuals

FREQUENCY, CANDIDATE, DRAWS = 4.5e-9, 4.6e-9, 10_000
EPTA = data_folder() / "epta_dr2"
differences = []


def duration(seconds):
    for unit, size in [("h", 3600), ("s", 1), ("ms", 1e-3), ("µs", 1e-6)]:
        if seconds >= size or unit == "µs":
            return f"{float(f'{seconds / size:.2g}'):,g} {unit}"


def row(job, theirs, ours):
    ratio = float(f"{theirs / ours:.2g}")
    print(f"| {job} | {duration(theirs)} | {duration(ours)} | {ratio:,.10g} times faster |")


def own_row(job, ours, comparison):
    print(f"| {job} | | {duration(ours)} | {comparison} |")


def timed(function, threads=1):
    """The wall time of one call, and its result."""
    os.environ["BILBY_NULLSTREAM_THREADS"] = str(threads)
    start, result = time.perf_counter(), function()
    os.environ["BILBY_NULLSTREAM_THREADS"] = "1"
    return time.perf_counter() - start, result


def agree(what, ours, theirs):
    differences.append(np.max(np.abs(np.subtract(ours, theirs)) / np.maximum(np.abs(theirs), 1)))
    if not differences[-1] < 1e-3:
        sys.exit(f"{what}: we have {ours}, and enterprise has {theirs}")


def posterior_of(array, frequency=FREQUENCY, prior=None):
    return EarthTermLikelihood(InnerProduct(array).products(frequency), array.positions, prior)


def pixel_centres(nside):
    colatitude, ra = healpy.pix2ang(nside, np.arange(12 * nside**2))
    return ra, np.pi / 2 - colatitude


def their_map(folder, nside):
    theirs = run_peer("ENTERPRISE_PYTHON", "enterprise_fe_maps.py", folder, nside, FREQUENCY)
    ours = posterior_of(bn.read_array(folder)).two_fe(*pixel_centres(nside)).max()
    agree("the largest 2Fe", ours, theirs["two_fe"][0])
    return theirs


def whole_points(array, rng):
    """Values of all the parameters as enterprise names them, and our ratios there."""
    points, ratios = [], {"none": [], "hd": []}
    for _ in range(5):
        angles = rng.uniform([0, -1, -1, 0, 0], [6, 1, 1, 3, 6])
        source = bn.Source(*angles[:2], CANDIDATE, 1e-14, *angles[2:], 1e9)
        amplitudes, gammas, kpc = rng.uniform([-16, 1, 0.5], [-14, 5, 2], (len(array), 3)).T
        common = rng.uniform(-15, -14.4)
        point = {f"cw_{name}": value for name, value in bn.to_enterprise(vars(source)).items()}
        for name, *values in zip(array.names, amplitudes, gammas, kpc, strict=True):
            keys = (f"{name}_{key}" for key in ("red_log10_A", "red_gamma", "cw_distance"))
            point.update(zip(keys, values, strict=True))
        points.append({**point, "gw_log10_A": common})
        shape = {"modes": array.red_noise.modes, "span": array.span}
        red_noise = [bn.PowerLaw(*law, **shape) for law in zip(amplitudes, gammas, strict=True)]
        for correlations, values in ratios.items():
            background = bn.Background(common, 13 / 3, array.background.modes, correlations)
            weighting = InnerProduct(replace(array, background=background), red_noise=red_noise)
            overlap, power = weighting.match(signal_residuals(array, source, kpc))
            values.append(overlap - power / 2)
    return points, ratios


def full_model(scratch):
    """enterprise samples every parameter, so the two are compared with them all given."""
    array = bn.ModelChoice().applied_to(bn.read_array(EPTA))
    points, ratios = whole_points(array, np.random.default_rng(0))
    (path := Path(scratch, "points.json")).write_text(json.dumps(points))
    arguments = EPTA, array.reference_time, path
    theirs = run_peer("ENTERPRISE_PYTHON", "enterprise_full_model.py", *arguments)
    for name, values in ratios.items():
        agree("the full model's likelihood ratios", values, theirs[name]["ratios"])
    apart, correlated = (theirs[name]["seconds"] for name in ratios)

    mass = bilby.prior.LogUniform(1e7, 2e10)
    priors = bn.BinaryPriorDict(frequency=CANDIDATE, amplitude="log-uniform", chirp_mass=mass)
    likelihood = bn.PulsarTermLikelihood(array, priors)
    options = {"nsamples": 400, "seed": 0, "outdir": scratch, "save": False}
    posterior = bilby.run_sampler(likelihood, priors, sampler="nullstream", **options).posterior

    def localise():
        return bn.localise(bn.read_array(EPTA), CANDIDATE)

    localise()  # which compiles whatever has not been, and keeps its check of the noise
    alone, both = (timed(localise, threads)[0] for threads in (1, 2))
    calls = f"{alone / correlated:.0f} correlated calls of {duration(correlated)}"
    own_row("Full model: files to a map", alone, f"as long as {calls}")
    own_row("… on two cores", both, f"{alone / both:.1f} times faster than on one")
    call = {}
    for name, samples in [
        ("posterior", posterior[list(priors)].to_dict("records")),
        ("prior", [priors.sample() for _ in range(1000)]),
    ]:
        seconds = best_time(lambda each=samples: list(map(likelihood.log_likelihood, each)), 10)
        call[name] = seconds / len(samples)
        row(f"Full model: a likelihood call, over the {name}", apart, call[name])
    return apart / call["posterior"] >= 1500 and alone < 100 * correlated


def maps(_):
    theirs, array = their_map(EPTA, 32), bn.read_array(EPTA)
    whole_job = best_time(
        lambda: bn.localise(bn.read_array(EPTA), FREQUENCY, nside=32, model="paper"), 3
    )
    row("Earth term: files to a map", theirs["set_up"] + theirs["wall"], whole_job)
    bn.localise(array, 2 * FREQUENCY, nside=32, model="paper")
    ratios = []
    for name, frequency, prior in [
        ("flat prior", FREQUENCY, "flat"),
        ("log-uniform prior", FREQUENCY, "log-uniform"),
        ("at 1/year, where the prior's bounds matter", 1 / (365.25 * 86400), "flat"),
    ]:
        ours = best_time(
            partial(bn.localise, array, frequency, nside=32, prior=prior, model="paper")
        )
        row(f"A second `localise`, {name}", theirs["wall"], ours)
        ratios.append(theirs["wall"] / ours)
    return ratios[0] >= 150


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


def from_files(name, pulsars, toas, nside):
    array = bn.simulate_array(pulsars, toas=toas, timing_model=True, red_noise=bn.PowerLaw(-14, 4))
    noise = replace(array.pulsars[0].noise, white={"a": bn.WhiteNoise(1.0, 1e-9)})
    named = [replace(pulsar, backends=np.full(toas, "a"), noise=noise) for pulsar in array]
    with tempfile.TemporaryDirectory() as folder:
        bn.write_array(replace(array, pulsars=named), folder)
        theirs = their_map(folder, nside)
        ours = best_time(
            lambda: bn.localise(bn.read_array(folder), FREQUENCY, nside=nside, model="paper"), 3
        )
    row(name, theirs["set_up"] + theirs["wall"], ours)


def sampling(scratch):
    call = likelihood_call("fixed", FREQUENCY)
    likelihood_call("free", (1e-9, 1e-7))
    full_posterior(call, scratch)
    return True


def files(_):
    from_files("Earth term: files to a map, 10 pulsars of 2,000 TOAs, 768 pixels", 10, 2000, 8)
    from_files("… ten times the pulsars", 100, 2000, 8)
    from_files("… ten times the TOAs", 10, 20_000, 8)
    from_files("… 16 times the pixels", 10, 2000, 32)
    return True


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.ResultWarning)
    bilby.core.utils.setup_logger(log_level="ERROR")
    bilby.core.utils.random.seed(0)
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (full_model, maps, sampling, files)}
    print("| Job | enterprise | bilby_nullstream | Comparison |\n|---|--:|--:|---|")
    with tempfile.TemporaryDirectory() as scratch:
        missed = [name for name in sys.argv[1:] or parts if not parts[name](scratch)]
    print(f"\nThe two sides differ by {max(differences, default=0):.0e} at most.")
    sys.exit(f"missed: {missed}" if missed else 0)
