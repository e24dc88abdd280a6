"""What `validate` says of each kind of signal, at SNR 15 in EPTA DR2's times and noise.

Prints the table of docs/validate.md. Arguments set the number of workers, and of each injection.
"""

import os
import sys
from collections import Counter
from dataclasses import replace

import numpy as np

import bilby_nullstream as bn
from bilby_nullstream.inference.model_comparison import compare_models
from bilby_nullstream.inference.noise_ensemble import NoiseEnsemble
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.noise.weighting import NoiseWeighting, sinusoids
from bilby_nullstream.simulation.arrays import draw_distances, signal_residuals, with_new_noise
from bilby_nullstream.simulation.injections import Population

SNR = 15
FREQUENCIES = (4.5e-9, 8e-9, 15e-9)
VERDICTS = ("binary", "cannot tell", "not a binary", "no signal")
BINARIES = {
    "binary, Earth term alone": None,
    "binary with pulsar terms, 1e7 to 1e9 M☉": (7, 9),
    "binary with pulsar terms, 1e9 to 1e10 M☉": (9, 10),
}
# How each imitator is shared among the pulsars: a column for each independent sinusoid.
IMITATORS = {
    "clock error": lambda array, rng: np.ones((len(array), 1)),
    "sinusoid in one pulsar": lambda array, rng: rng.permutation(np.eye(len(array)))[:, :1],
    "ephemeris error": lambda array, rng: array.positions,
    "unrelated sinusoids in all pulsars": lambda array, rng: np.eye(len(array)),
    "unrelated sinusoids in two pulsars": lambda array, rng: rng.permutation(np.eye(len(array)))[
        :, :2
    ],
}


def signal(kind, array, frequency, rng):
    if kind in IMITATORS:
        shares = IMITATORS[kind](array, rng)
        coefficients = shares @ rng.normal(0, 1e-7, (shares.shape[1], 2))
        times = [pulsar.toas - array.reference_time for pulsar in array]
        waves = [sinusoids(part, np.array([frequency])) for part in times]
        return list(map(np.matmul, waves, coefficients))
    source = replace(Population(frequency).draw(rng), amplitude=1e-14)
    if log_masses := BINARIES[kind]:
        source = replace(source, chirp_mass=10 ** rng.uniform(*log_masses), pulsar_term=True)
    return signal_residuals(array, source, draw_distances(array, rng))


def judge(weighting, job, rng):
    kind, frequency = job
    injected = signal(kind, weighting.array, frequency, rng)
    scale = SNR / weighting.inner(injected, injected) ** 0.5
    noisy = with_new_noise(weighting.array, rng)
    array = noisy.with_residuals(
        [p.residuals + scale * s for p, s in zip(noisy, injected, strict=True)]
    )
    data = NoiseWeighting(array, weighting)
    noise = NoiseEnsemble(array, [[data.products(frequency)]], np.zeros(1), data)
    found = compare_models(noise, bn.AmplitudePrior.log_uniform(), rng)
    return {"verdict": found.verdict, "error": found.error, **found.log_bayes_factors}


if __name__ == "__main__":
    workers = int(sys.argv[1]) if sys.argv[1:] else min(os.cpu_count(), 8)
    each = int(sys.argv[2]) if sys.argv[2:] else 48
    kinds = [*BINARIES, *IMITATORS]
    jobs = [(kind, FREQUENCIES[index % 3]) for index in range(each) for kind in kinds]
    weighting = NoiseWeighting(bn.read_array(bn.fetch("epta-dr2")))
    results = run_campaign(
        judge, jobs, weighting, journal="verdicts.jsonl", workers=workers, progress="injections"
    )
    counts = Counter((job[0], found["verdict"]) for job, found in zip(jobs, results, strict=True))
    print("| Injected |", " | ".join(VERDICTS), "|\n|---|---:|---:|---:|---:|")
    for kind in kinds:
        print(f"| {kind} |", " | ".join(str(counts[kind, word]) for word in VERDICTS), "|")
    errors = [found["error"] for found in results]
    print(
        f"error of ln B with pulsar terms: median {np.median(errors):.2f}, most {max(errors):.2f}"
    )

    wrong = {kind: counts[kind, "not a binary"] + counts[kind, "no signal"] for kind in BINARIES}
    wrong.update({kind: counts[kind, "binary"] for kind in IMITATORS})
    missed = [kind for kind, count in wrong.items() if count >= 0.1 * each]
    # Never to decide would pass that test too.
    missed += [kind for kind in BINARIES if counts[kind, "binary"] < 0.5 * each]
    sys.exit(f"missed: {'; '.join(missed)}" if missed else 0)
