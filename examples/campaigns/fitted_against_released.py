"""Our noise fit beside the released models of EPTA DR2 and NANOGrav, on the same TOAs and terms.

Each fit starts from the stated errors, and takes from the release only which terms there are, their
numbers of modes, and the terms that we do not fit. Each pulsar's ln L must be no more than 5 below
the release's, and the white variance within 10% for nine in ten backends of 200 TOAs or more.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import bilby_nullstream as bn
from bilby_nullstream.noise.components import white_variances
from bilby_nullstream.noise.weighting import NoiseWeighting

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from timing import data_folder


def refitted(pulsar):
    """The pulsar with our values of the release's terms."""
    laws = [
        replace(law, log10_amplitude=-20, gamma=3) if law.kind in ("red", "dm") else law
        for law in pulsar.noise.power_laws
    ]
    terms = {"efac", "equad", *(law.kind for law in laws)} & {"efac", "equad", "red", "dm"}
    terms |= {"ecorr" for white in pulsar.noise.white.values() if white.ecorr}
    start = replace(pulsar, noise=replace(pulsar.noise, white={}, power_laws=tuple(laws)))
    return bn.fit_noise(bn.PulsarArray([start]), terms=terms, keep_outliers=True).array.pulsars[0]


def log_likelihood(pulsar):
    return NoiseWeighting(bn.PulsarArray([pulsar])).log_noise_likelihood


def variance_ratios(ours, released):
    """For each backend of 200 TOAs or more, the median over its TOAs."""
    ratios = white_variances(ours) / white_variances(released)
    names, counts = np.unique(ours.backends, return_counts=True)
    return [np.median(ratios[ours.backends == name]) for name in names[counts >= 200]]


def compare(label, fitted, released):
    pairs = list(zip(fitted, released, strict=True))
    gains = np.array([log_likelihood(ours) - log_likelihood(theirs) for ours, theirs in pairs])
    ratios = np.concatenate([variance_ratios(*pair) for pair in pairs])
    close = np.abs(ratios - 1) < 0.1
    print(
        f"{label}: our ln L less the release's is {gains.min():+.1f} at least "
        f"({fitted[gains.argmin()].name}), {np.median(gains):+.1f} in the median and "
        f"{gains.max():+.1f} at most; the white variance is within 10% for {close.sum()} of "
        f"{len(close)} backends",
        flush=True,
    )
    return gains.min() > -5 and close.mean() >= 0.9


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.ResultWarning)
    folder, passed = data_folder(), []
    epta = bn.read_array(folder / "epta_dr2")
    fitted = [refitted(pulsar) for pulsar in epta]
    passed.append(compare("EPTA DR2", fitted, epta))
    # Its EQUADs fit better in TempoNest's convention, which makes that the harder test.
    epta = bn.read_array(folder / "epta_dr2", equad_convention="tn")
    passed.append(compare("EPTA DR2, EQUADs as TempoNest's", fitted, epta))
    nanograv = bn.read_array(folder / "ng15_60", folder / "ng15/v1p1_all_dict.json")
    passed.append(compare("NANOGrav", [refitted(pulsar) for pulsar in nanograv], nanograv))
    sys.exit(not all(passed))
