"""95% upper limits lie above 95% of amplitudes drawn from their prior, in EPTA DR2's noise."""

import sys

import numpy as np

import bilby_nullstream as bn
from bilby_nullstream.analyses.coverage import Coverage
from bilby_nullstream.analyses.injections import Population
from bilby_nullstream.analyses.noise_ensemble import NoiseEnsemble
from bilby_nullstream.analyses.search.limits import LEVEL, limit_at
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.inference.upper_limit import limits_by_direction
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.physics.binary import strain_amplitudes

rng = np.random.default_rng(7)
weighting = NoiseWeighting(bn.read_array(bn.fetch("epta-dr2")))
array, missed = weighting.array, []
# The prior's maximum sets how loud the sources are: mostly unseen, or with SNRs up to 100.
for frequency, maximum, trials in [(8e-9, 3e-14, 1000), (5e-8, 1e-12, 400)]:
    prior, noise_only = bn.AmplitudePrior.flat(0, maximum), weighting.products(frequency)
    hits = np.zeros(2, int)
    for _ in range(trials):
        s = Population(frequency, prior).draw(rng)
        amplitudes = strain_amplitudes(s.amplitude, s.cos_iota, s.psi, s.phase).reshape(2, 2)
        signal = bn.antenna_patterns(s.ra, s.dec, array.positions) @ amplitudes
        products = noise_only.simulate(signal / (2 * np.pi * frequency), rng)
        anywhere = limit_at(NoiseEnsemble(array, [[products]], np.zeros(1), weighting), prior)
        model, direction = (
            SkyPosterior(products, array.positions, prior),
            np.array([[s.ra], [s.dec]]),
        )
        here = limits_by_direction([model], np.zeros(1), *direction, LEVEL)
        hits += s.amplitude < np.concatenate([anywhere.amplitude, here.amplitude])
    for where, count in zip(["whole sky", "known direction"], hits, strict=True):
        found = Coverage(LEVEL, count, trials)
        print(
            f"{frequency * 1e9:g} nHz, A < {maximum:g}, {where}: {found.fraction:.1%} of {trials}"
        )
        missed += [] if found.covers else [where]
sys.exit(f"missed: {missed}" if missed else 0)
