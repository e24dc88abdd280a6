"""Running any of bilby's samplers, so that a run resumes but is never taken for another."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby.core.sampler.base_sampler import SamplerError

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.plugin.base import ArrayLikelihood, priors_fingerprint
from bilby_nullstream.plugin.conversion import generate_all_parameters
from bilby_nullstream.plugin.likelihood import NullStreamLikelihood
from bilby_nullstream.plugin.marginalisation import Marginalisation
from bilby_nullstream.plugin.prior_adapter import is_free

_DEFAULTS: dict[str, dict[str, Any]] = {
    "dynesty": {
        "nlive": 1000,
        "sample": "acceptance-walk",
        "naccept": 10,
        "print_method": "interval-5",
        "check_point_plot": False,
    },
    "bilby_mcmc": {"nsamples": 2000, "L1steps": 10, "printdt": 10, "check_point_plot": False},
    "emcee": {"nwalkers": 32, "iterations": 3000},
}
_SET_HERE = {"likelihood", "priors", "outdir", "label", "seed", "npool", "rstate"}


def sample(
    likelihood: ArrayLikelihood,
    priors: Any,
    sampler: str = "nullstream",
    *,
    outdir: PathLike = "out",
    seed: int = 0,
    npool: int = 1,
    **options: Any,
) -> bilby.core.result.Result:
    """``bilby.run_sampler``, with all parameters generated and ``options`` for the sampler.

    The label holds a hash of the data, priors, seed and options. So the same call resumes an
    interrupted run or returns the finished one, and any other call starts afresh.
    """
    check_sampler(sampler, options)
    if not any(map(is_free, priors.values())):
        raise InputError("the priors leave no parameter to sample")
    options = {**_DEFAULTS.get(sampler, {}), **options}
    identity = likelihood.meta_data, list(priors), priors_fingerprint(priors), seed, options
    label = f"{sampler}_{fingerprint(identity, bilby.__version__)}"
    if Path(outdir, f"{label}_result.json").exists() and sampler != "nullstream":
        print(f"Reusing the finished run {label}", file=sys.stderr)
    elif Path(outdir, f"{label}_resume.pickle").exists():
        print(f"Resuming the run {label}", file=sys.stderr)

    bilby.core.utils.random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002 (emcee copies numpy's global state)
    if sampler == "dynesty":
        options["rstate"] = np.random.default_rng(seed)
    elif _sampler_class(sampler).sampling_seed_key:
        options["seed"] = seed
    if sampler == "emcee" and "pos0" not in options:
        options["pos0"] = _likeliest_draws(likelihood, priors, options["nwalkers"])
    try:
        with redirect_stdout(sys.stderr):  # where samplers print their progress
            result = bilby.run_sampler(
                likelihood,
                priors,
                label,
                str(outdir),
                sampler,
                conversion_function=generate_all_parameters,
                save=False,
                npool=npool,
                **options,
            )
    except (SamplerError, bilby.core.sampler.base_sampler.IllegalSamplingSetError) as error:
        raise InputError(f"{sampler}: {error}") from error
    if isinstance(likelihood, NullStreamLikelihood):  # the posterior holds these parameters again
        result.priors = type(priors)({**priors, **likelihood.marginalisation.priors})
    result.outdir = str(outdir)
    with atomic_path(Path(outdir, f"{label}_result.json")) as scratch:
        result.save_to_file(str(scratch), extension="json")
    return result


def _likeliest_draws(likelihood: ArrayLikelihood, priors: Any, count: int) -> Array:
    """Walkers that start anywhere in the prior get stuck on minor peaks."""
    priors = bilby.core.prior.PriorDict(priors) if type(priors) is dict else priors
    priors.convert_floats_to_delta_functions()
    draws = [priors.sample() for _ in range(200 * count)]
    draws.sort(key=likelihood.log_likelihood_ratio)
    free = [name for name, prior in priors.items() if is_free(prior)]
    return np.array([[draw[name] for name in free] for draw in draws[-count:]])


def quickest_likelihood(array: PulsarArray, priors: Any) -> NullStreamLikelihood:
    """The likelihood that marginalises as much as the priors allow, and leaves some to sample."""
    free = {name for name, prior in priors.items() if is_free(prior)}
    for choice in ("amplitudes", "phase"):
        marginalised = set()
        with suppress(InputError):
            marginalised = set(Marginalisation(choice, priors).names)
        if marginalised and marginalised < free:
            return NullStreamLikelihood(array, priors, choice)
    return NullStreamLikelihood(array, priors)


def check_sampler(sampler: str, options: Mapping[str, Any]) -> None:
    """Refuse an unknown sampler, and options that bilby would only drop with a warning."""
    kind = _sampler_class(sampler)
    try:
        defaults = dict(kind.__new__(kind).default_kwargs)
    except (AttributeError, ImportError):  # it lists them only once it is set up
        return
    for argument in inspect.signature(kind).parameters.values():
        if argument.default is not argument.empty:
            defaults[argument.name] = argument.default
    known = sorted(defaults.keys() - _SET_HERE)
    for name, value in options.items():
        if name not in known:
            raise InputError(f"{sampler} has no option {name}; it has {', '.join(known)}")
        if type(defaults[name]) in (int, float) and isinstance(value, str):
            raise InputError(f"{sampler}: {name} must be a number, not {value!r}")


def _sampler_class(sampler: str) -> Any:
    samplers = bilby.core.sampler.get_implemented_samplers()
    if sampler not in samplers:
        raise InputError(
            f"there is no sampler {sampler!r}; bilby has {', '.join(sorted(samplers))}"
        )
    return bilby.core.sampler.get_sampler_class(sampler)
