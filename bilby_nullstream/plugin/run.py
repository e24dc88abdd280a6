"""Running any of bilby's samplers, so that a run resumes but is never taken for another."""

import inspect
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby.core.sampler.base_sampler import SamplerError

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.model_for import chosen_binary, model_for
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_range, check_seed
from bilby_nullstream.inference.search.other_binary import until_apart
from bilby_nullstream.jobs.executors import MAX_WORKERS
from bilby_nullstream.model.choice import ModelChoice
from bilby_nullstream.model.model import Model
from bilby_nullstream.plugin.base import ArrayLikelihood, priors_fingerprint
from bilby_nullstream.plugin.conversion import generate_all_parameters
from bilby_nullstream.plugin.free_noise_likelihood import FreeNoiseLikelihood, PulsarTermLikelihood
from bilby_nullstream.plugin.likelihood import NullStreamLikelihood
from bilby_nullstream.plugin.marginalisation import Marginalisation
from bilby_nullstream.plugin.mass_prior import fold_masses
from bilby_nullstream.plugin.prior_adapter import is_free
from bilby_nullstream.plugin.priors import pulsar_term_priors
from bilby_nullstream.plugin.rivals import binary_elsewhere
from bilby_nullstream.plugin.sample_result import SampleResult, save_bilby_file
from bilby_nullstream.results.objections import Rivals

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
    likelihood: ArrayLikelihood | PulsarArray,
    priors: Any,
    sampler: str = "nullstream",
    *,
    outdir: PathLike = "out",
    seed: int | None = 0,
    npool: int = 1,
    workers: int | None = None,
    model: ModelChoice | str = "full",
    pulsar_term: bool | None = None,
    **options: Any,
) -> SampleResult:
    """Run any of bilby's samplers, generate all the parameters, and check the result.

    bilby's result is written into ``outdir``, under a label that holds a hash of the data, priors,
    seed and options. So the same call resumes an interrupted run or returns the finished one, and
    any other call starts afresh.

    Parameters
    ----------
    likelihood : bilby.Likelihood or PulsarArray
        One of this package's likelihoods. Given an array, the quickest one for the sampler and the
        priors is made, as the command does.
    priors : BinaryPriorDict or bilby.core.prior.PriorDict
        The priors on the source's parameters.
    sampler : str
        ``"nullstream"``, which is the fastest, ``"dynesty"``, ``"emcee"``, or another of bilby's.
    outdir : str or path
        The folder for bilby's result and checkpoints.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    npool, workers : int
        The sampler's number of processes: bilby's name for it, and this package's.
    model : {"full", "paper"} or ModelChoice
        Given an array, its model, as in :func:`localise`. A likelihood has its own.
    pulsar_term : bool, optional
        Overrule whether that has pulsar terms. They need a chirp mass: if the priors have neither
        that nor a distance, it is log-uniform from 1e7 to 2e10 solar masses.
    **options
        Passed to the sampler, such as ``nlive=500`` or ``nsamples=20000``.

    Returns
    -------
    SampleResult
        bilby's result, with a map and a summary. Its doubts are also emitted as warnings.
    """
    check_sampler(sampler, options)
    fold_masses(priors)
    seed, npool = check_seed(seed), npool if workers is None else workers
    if npool is not None:
        check_range("the number of workers", npool, 1, MAX_WORKERS)
    run = partial(_run, sampler=sampler, outdir=outdir, seed=seed, npool=npool, options=options)
    if isinstance(likelihood, PulsarArray):
        choice, binary = chosen_binary(model, pulsar_term)
        priors, progress = priors.copy(), bool(options.get("progress"))
        if binary.chirp_masses(None) and not priors.keys() & {"chirp_mass", "luminosity_distance"}:
            priors["chirp_mass"] = pulsar_term_priors()["chirp_mass"]
        likelihood.check_can_localise()
        chosen = model_for(likelihood, choice, binary, workers=npool or 1, progress=progress)

        def solved(one: Model) -> tuple[Any, ArrayLikelihood]:
            own = priors.copy()  # marginalised parameters are taken out of them
            return run(made := _likelihood_of(one, own, sampler), own), made

        (result, likelihood), other = until_apart(
            solved, chosen, lambda two: binary_elsewhere(*two)
        )
    elif pulsar_term:
        raise InputError("pulsar_term is for an array; a likelihood has its own signal model")
    else:
        other = binary_elsewhere(result := run(likelihood, priors), likelihood)
    save_bilby_file(result, outdir)
    if not isinstance(likelihood, ArrayLikelihood):  # someone else's, with no data to check
        return result
    checked = SampleResult(result, likelihood, Rivals(other))
    checked.settings["seed"] = seed
    return checked


def _run(
    likelihood: Any,
    priors: Any,
    *,
    sampler: str,
    outdir: PathLike,
    seed: int,
    npool: int,
    options: Mapping[str, Any],
) -> Any:
    """bilby's result, which is not yet saved."""
    if not any(map(is_free, priors.values())):
        raise InputError("the priors leave no parameter to sample")
    options = {**_DEFAULTS.get(sampler, {}), **options}
    shaping = {name: value for name, value in options.items() if name != "progress"}
    identity = likelihood.meta_data, list(priors), priors_fingerprint(priors), seed, shaping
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
        with _interruptible():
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
    return result


def _likelihood_of(model: Model, priors: Any, sampler: str) -> ArrayLikelihood:
    array = model.array
    if not model.signal.has_null_streams:
        return PulsarTermLikelihood(array, priors)
    if not model.has_fixed_noise:
        return FreeNoiseLikelihood(array, priors)
    return (NullStreamLikelihood if sampler == "nullstream" else quickest_likelihood)(array, priors)


def _is_interrupt(error: BaseException | None) -> bool:
    """bilby answers Ctrl-C with an exit, which a compiled function wraps in another error."""
    while error is not None and not isinstance(error, SystemExit):
        error = error.__cause__ or error.__context__
    return error is not None and error.code == 130


class _QuietOnInterrupt:
    """A stream that drops what is written during an interrupt: dynesty prints its traceback."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_stream"), name)

    def write(self, text: str) -> int:
        return len(text) if _is_interrupt(sys.exception()) else self._stream.write(text)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Send a sampler's progress to standard error, and make Ctrl-C a ``KeyboardInterrupt``."""
    known = (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGALRM"))
    handlers = {number: signal.getsignal(number) for number in known if number}
    stream: Any = _QuietOnInterrupt(sys.stderr)
    try:
        with redirect_stdout(stream), redirect_stderr(stream):
            yield
    except BaseException as error:
        for number, handler in handlers.items():  # bilby puts them back only after a success
            with suppress(ValueError, TypeError):
                signal.signal(number, handler)
        if _is_interrupt(error):
            raise KeyboardInterrupt from None
        raise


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
