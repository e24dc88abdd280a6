"""Conversions between parameters. Each takes a mapping or a DataFrame, and returns a new one."""

from typing import Any

import bilby
import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Seed
from bilby_nullstream.physics.binary import (
    SIZES,
    binary_amplitude,
    binary_chirp_mass,
    binary_distance,
)
from bilby_nullstream.plugin.mass_prior import InducedChirpMass

_TURN = 2 * np.pi

# Our name: enterprise's name, the function to it, and the function back.
_ENTERPRISE: dict[str, tuple[str, Any, Any]] = {
    "ra": ("gwphi", lambda ra: ra % _TURN, lambda phi: phi % _TURN),
    "dec": ("cos_gwtheta", np.sin, np.arcsin),
    "frequency": ("log10_fgw", np.log10, lambda log: 10.0**log),
    "amplitude": ("log10_h", lambda a: np.log10(a / 2), lambda log: 2 * 10.0**log),
    "cos_iota": ("cos_inc", np.negative, np.negative),
    "psi": ("psi", lambda psi: -psi % np.pi, lambda psi: -psi % np.pi),
    "phase": ("phase0", lambda phase: (phase - np.pi) % _TURN, lambda old: (old + np.pi) % _TURN),
    "chirp_mass": ("log10_mc", np.log10, lambda log: 10.0**log),
    "luminosity_distance": ("log10_dist", np.log10, lambda log: 10.0**log),
}


def complete_parameters(sample: Any) -> Any:
    """Add whichever of amplitude, chirp mass and luminosity distance follows from the other two."""
    sample = sample.copy()
    missing = [name for name in SIZES if name not in sample]
    if len(missing) != 1 or "frequency" not in sample:
        return sample
    amplitude, mass, distance = (sample.get(name) for name in SIZES)
    if missing == ["amplitude"]:
        sample["amplitude"] = binary_amplitude(mass, distance, sample["frequency"])
    elif missing == ["chirp_mass"]:
        sample["chirp_mass"] = binary_chirp_mass(amplitude, distance, sample["frequency"])
    else:
        with np.errstate(divide="ignore"):  # no amplitude is an infinite distance
            amplitude = np.multiply(amplitude, 1.0)
            sample["luminosity_distance"] = binary_distance(mass, amplitude, sample["frequency"])
    return sample


def to_enterprise(sample: Any) -> dict[str, Any]:
    """Convert a source's parameters to enterprise's.

    Parameters
    ----------
    sample : dict or pandas.DataFrame
        Our parameters, in radians, Hz, solar masses and Mpc.

    Returns
    -------
    dict
        The arguments of enterprise's ``cw_delay``, whose ``tref`` is the array's reference time.
        Its ``psi`` has the opposite sign to ours, and its h is half of our amplitude.
    """
    sample = complete_parameters(sample)
    with np.errstate(divide="ignore"):
        pairs = _ENTERPRISE.items()
        return {theirs: to(sample[ours]) for ours, (theirs, to, _) in pairs if ours in sample}


def from_enterprise(sample: Any) -> dict[str, Any]:
    """Convert a source's parameters from enterprise's.

    Parameters
    ----------
    sample : dict or pandas.DataFrame
        enterprise's parameters, which may share a prefix, as in ``cw_log10_h``.

    Returns
    -------
    dict
        Our parameters, in radians, Hz, solar masses and Mpc.
    """
    converted = {}
    for ours, (theirs, _, back) in _ENTERPRISE.items():
        found = [name for name in sample if name == theirs or name.endswith(f"_{theirs}")]
        if ours == "psi" and "enterprise_psi" in found:
            found = ["enterprise_psi"]
        if len(found) > 1:
            raise InputError(f"{' and '.join(found)} could each be enterprise's {theirs}")
        if found:
            converted[ours] = back(sample[found[0]])
    return complete_parameters(converted)


def generate_all_parameters(
    sample: Any, likelihood: Any = None, priors: Any = None, *, seed: Seed = None
) -> Any:
    """Add all that can be derived to a sample or a posterior: bilby's ``conversion_function``.

    Parameters
    ----------
    sample : dict or pandas.DataFrame
        One sample, or a posterior.
    likelihood : bilby.Likelihood, optional
        Given one of ours, marginalised parameters that the sample lacks are drawn, and
        ``optimal_snr`` and ``matched_filter_snr`` are added.
    priors : dict, optional
        Their fixed values are added, and so are any total mass and mass ratio that they were given.
    seed : int or numpy.random.Generator, optional
        For the draws. By default they come from bilby's generator.

    Returns
    -------
    dict or pandas.DataFrame
        A copy, with the amplitude, chirp mass (solar masses) or distance (Mpc) that follows from
        the other two, and with enterprise's parameters, whose psi is named ``enterprise_psi``.
    """
    sample = sample.copy()
    for name, prior in (priors or {}).items():
        if name not in sample and hasattr(prior, "peak"):
            sample[name] = prior.peak
    if hasattr(likelihood, "derived_parameters"):
        for name, values in likelihood.derived_parameters(sample, priors, seed).items():
            sample[name] = values
    sample = complete_parameters(sample)
    masses = (priors or {}).get("chirp_mass")
    if isinstance(masses, InducedChirpMass) and np.ndim(sample.get("chirp_mass")):
        rng = bilby.core.utils.random.rng if seed is None else np.random.default_rng(seed)
        for name, values in masses.pair(np.asarray(sample["chirp_mass"]), rng).items():
            sample[name] = values
    for name, values in to_enterprise(sample).items():
        sample["enterprise_psi" if name == "psi" else name] = values
    return sample
