"""The full model: EPTA DR2 beside enterprise with the same model, and 60 NANOGrav pulsars.

Usage: full_model.py [epta] [nanograv]. enterprise samples every parameter, so its values are first
compared with ours for the same red noise, background, distances and source.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import bilby
import numpy as np
from timing import data_folder, measure, run_peer

import bilby_nullstream as bn
from bilby_nullstream.model.model import Model
from bilby_nullstream.noise.free_noise import Node
from bilby_nullstream.simulation.arrays import signal_residuals

FREQUENCY, DATA = 4.6e-9, data_folder()


def command(*words):
    with tempfile.TemporaryDirectory() as folder:
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        words = "-m", "bilby_nullstream", "localise", *words, "--full-model", "--outdir", folder
        return *measure(*words, **options), json.loads(Path(folder, "summary.json").read_text())


def whole_points(array, rng):
    """Values of all the parameters as enterprise names them, and our ratios there."""
    points, ratios = [], {"none": [], "hd": []}
    for _ in range(5):
        angles = rng.uniform([0, -1, -1, 0, 0], [6, 1, 1, 3, 6])
        source = bn.Source(*angles[:2], FREQUENCY, 1e-14, *angles[2:], 1e9, pulsar_term=True)
        amplitudes, gammas, kpc = rng.uniform([-16, 1, 0.5], [-14, 5, 2], (len(array), 3)).T
        node = Node(rng.uniform(-15, -14.4), 13 / 3)
        point = {f"cw_{name}": value for name, value in bn.to_enterprise(vars(source)).items()}
        for name, *values in zip(array.names, amplitudes, gammas, kpc, strict=True):
            keys = (f"{name}_{key}" for key in ("red_log10_A", "red_gamma", "cw_distance"))
            point.update(zip(keys, values, strict=True))
        points.append({**point, "gw_log10_A": node.log10_amplitude})
        for correlations, values in ratios.items():
            model = Model(
                replace(array, background=replace(array.background, correlations=correlations))
            )
            weighting = model.weighting_at(node, (amplitudes, gammas))
            overlap, power = weighting.match(signal_residuals(array, source, kpc))
            values.append(overlap - power / 2)
    return points, ratios


def call_time(likelihood, samples):
    likelihood.log_likelihood(samples[0])
    start = time.process_time()
    for sample in samples:
        likelihood.log_likelihood(sample)
    return (time.process_time() - start) / len(samples)


def epta():
    background = bn.FreeBackground(modes=14, correlations="hd")
    array = bn.read_array(DATA / "epta_dr2", red_noise="free", background=background)
    points, ratios = whole_points(array, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "points.json")).write_text(json.dumps(points))
        arguments = DATA / "epta_dr2", array.reference_time, path
        theirs = run_peer("ENTERPRISE_PYTHON", "enterprise_full_model.py", *arguments)
        gap = max(
            np.abs(np.subtract(ratios[name], theirs[name]["ratios"])).max() for name in ratios
        )
        print(f"The likelihood ratios differ by {gap:.0e} at most")
        if gap > 0.01:
            return False
        mass = bilby.prior.LogUniform(1e7, 2e10)
        priors = bn.BinaryPriorDict(frequency=FREQUENCY, amplitude="log-uniform", chirp_mass=mass)
        likelihood = bn.PulsarTermLikelihood(array, priors)
        posterior = bilby.run_sampler(
            likelihood,
            priors,
            sampler="nullstream",
            nsamples=400,
            seed=0,
            outdir=folder,
            save=False,
        ).posterior[list(priors)]
    apart, correlated = (theirs[name]["seconds"] for name in ratios)
    print(
        f"enterprise: {1e3 * apart:.0f} ms a call, and {1e3 * correlated:.0f} ms with correlations"
    )
    speed_ups = []
    for name, samples in [
        ("posterior", posterior.to_dict("records")),
        ("prior", [priors.sample() for _ in range(2000)]),
    ]:
        ours = call_time(likelihood, samples)
        speed_ups.append(apart / ours)
        print(f"Our call, over the {name}: {1e6 * ours:.0f} µs, {speed_ups[-1]:,.0f} times faster")
    wall, cpu, memory, summary = command(DATA / "epta_dr2", "--frequency", FREQUENCY)
    print(
        f"localise --full-model: {wall:.1f} s, {cpu:.1f} s of CPU, {memory:.2f} GB, "
        f"{summary['details']['effective_draws']:.0f} effective draws: "
        f"the cost of {cpu / correlated:.0f} correlated calls"
    )
    return speed_ups[0] >= 400 and cpu < 100 * correlated


def nanograv():
    files = (
        "--noise",
        DATA / "ng15/v1p1_all_dict.json",
        "--distances",
        DATA / "ng15/pulsar_distances_12p5.json",
    )
    wall, cpu, memory, summary = command(
        DATA / "ng15_60", *files, "--frequency", "4nHz", "--chirp-mass-range", 1e7, 1e10
    )
    print(f"60 NANOGrav pulsars: {wall:.0f} s, {cpu:.0f} s of CPU, {memory:.2f} GB")
    print(summary["details"]["evidences"], summary["details"]["effective_draws"])
    print(summary["details"]["background_posterior"]["log10_amplitude"]["without_binary"])
    return wall < 90 and memory < 2.5


warnings.simplefilter("ignore", bn.ResultWarning)
bilby.core.utils.setup_logger(log_level="ERROR")
bilby.core.utils.random.seed(0)
print(f"{os.cpu_count()} cores")
parts = {"epta": epta, "nanograv": nanograv}
passed = [parts[name]() for name in sys.argv[1:] or parts]
sys.exit(int(not all(passed)))
