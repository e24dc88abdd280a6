"""From a data release to an answer, by the other analyses in their safe order."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bilby_nullstream._errors import InputError, ResultWarning, option
from bilby_nullstream._files import PathLike, writable_folder
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._version import __version__
from bilby_nullstream.analyses.analyse.result import Analysis, Failure, stands
from bilby_nullstream.analyses.analyse.significance import with_trials
from bilby_nullstream.analyses.analyse.variants import under_variants
from bilby_nullstream.analyses.given_data import as_array
from bilby_nullstream.analyses.hosts.run import as_catalogue, check_completeness, hosts
from bilby_nullstream.analyses.inspect.run import inspect
from bilby_nullstream.analyses.localise.run import localise
from bilby_nullstream.analyses.mend_noise import mend_noise
from bilby_nullstream.analyses.scan import grid
from bilby_nullstream.analyses.scan.run import check_sources, scan
from bilby_nullstream.analyses.validate.run import validate
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.catalogue import Catalogue
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_draws, check_frequency, check_seed
from bilby_nullstream.data.noise_model import Background
from bilby_nullstream.inference.significance.false_alarm import TrialCounts
from bilby_nullstream.jobs.executors import Workers, check_workers
from bilby_nullstream.jobs.stages import JOBS_VERSION, open_stages
from bilby_nullstream.model.choice import FULL, ModelChoice
from bilby_nullstream.model.window import Window
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.results.result import emit
from bilby_nullstream.results.summary import data_settings

_EVIDENCE_DRAWS = 400  # enough for the evidences, which are all that is shown of them


class _Plan(NamedTuple):
    """``band`` holds the arguments that say which frequencies to search."""

    band: dict[str, Any]
    catalogue: Catalogue | None
    completeness: float
    sources: int
    draws: int
    trials: tuple[int | None, int | None]
    each_release: bool
    variants: bool
    journal: Path | None
    seed: int
    running: dict[str, Any]


@takes_quantities(frequency_range="Hz", completeness="")
def analyse(
    array: PulsarArray | PathLike | Sequence[PulsarArray | PathLike],
    *,
    frequency: float | None = None,
    frequency_range: tuple[float, float] | None = None,
    steps_per_bin: int = 1,
    catalogue: Catalogue | PathLike | None = None,
    completeness: float = 0.5,
    sources: int = 1,
    draws: int = 1000,
    simulations: int | None = None,
    scrambles: int | None = None,
    each_release: bool = True,
    variants: bool = True,
    seed: int | None = 0,
    journal: PathLike | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> Analysis:
    """Say whether the data hold a binary, where it is, and what the upper limits are.

    The noise of any pulsar with no model, or with one that does not fit, is fitted first. The
    search is under the full model: pulsar terms, free red noise in every pulsar, and a free
    Hellings-Downs background. A candidate is validated, and its hosts are ranked. What it leaves
    is searched for a second binary, and if one shows, both are solved for. After any evidence
    it asks whether an eccentric orbit fits better, and maps that if so.

    Parameters
    ----------
    array : PulsarArray, str or path, or a list of them
        The timing data, their folder, or the name of a release that :func:`fetch` knows. Several
        releases are joined. An array's own ``FreeRedNoise`` and ``FreeBackground`` are kept, and a
        fixed background is set free.
    frequency : float or Quantity, optional
        The only frequency to search, in Hz.
    frequency_range : (float, float) or Quantity, optional
        The band to search, in Hz: by default from 1/span to 100 nHz.
    steps_per_bin : int
        How many bands that has in each Fourier bin, as in :func:`scan`.
    catalogue : Catalogue, str or path, optional
        Galaxies to rank as hosts: a record, a file, or a name that :func:`fetch` knows.
    completeness : float
        The probability, before the map is seen, that the host is in the catalogue.
    sources : {1, 2}
        With 2, solve for two binaries even if no second shows. Hosts are ranked for the louder.
    draws : int
        The effective number of posterior draws.
    simulations, scrambles : int, optional
        How many times to repeat the search in simulated noise, and with the pulsars' positions
        shuffled, for its p-values. By default a candidate that stands gets 20 of each, and 100
        simulations if they could change the verdict.
    each_release : bool
        In an array of several releases, also give each one's own limits and map, as ``releases``.
    variants : bool
        Also find a candidate's ln B and region beside a clock error, an ephemeris error, and
        backgrounds of free slope and of free spectrum.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    journal : str or path, optional
        A folder that keeps the finished bands and trials, so that a killed run can resume.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
    progress : bool
        Show each stage, and its progress, on standard error.

    Returns
    -------
    Analysis
        The answer, and the result of each stage. Bad input raises before any long work. A stage
        that fails later does not raise: it is the result's ``failure``, and the first warning.
    """
    frequency = None if frequency is None else check_frequency(frequency)
    check_options(frequency, frequency_range, completeness, sources, draws, workers, steps_per_bin)
    TrialCounts.checked(simulations, scrambles)
    seed, folder = check_seed(seed), None if journal is None else writable_folder(journal)
    galaxies = None if catalogue is None else as_catalogue(catalogue)
    array = as_array(array, progress)
    array.check_can_localise()
    band: dict[str, Any] = {"frequency_range": frequency_range}
    if steps_per_bin > 1:
        band["steps_per_bin"] = steps_per_bin
    if frequency is not None:
        band = {"frequencies": [frequency]}
    highest = frequency or grid.even_frequencies(array.span, frequency_range)[-1]
    Window.of(array).check_frequency(highest)

    running = {"workers": workers, "progress": progress}
    extras = (simulations, scrambles), each_release, variants
    plan = _Plan(band, galaxies, completeness, sources, draws, *extras, folder, seed, running)
    done: dict[str, Any] = {}
    stage = "reading the data"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # the result gathers those that matter
        try:
            for stage in _stages(array, plan, done):
                if progress:
                    print(f"{stage.capitalize()} ...", file=sys.stderr, flush=True)
        except Exception as error:  # whatever it is, hours of other stages must not go with it
            done["failure"] = Failure(stage, error)
    settings = {**data_settings(_set_free(array)), **band}
    settings.update(sources=sources, draws=draws, seed=seed)
    result = Analysis(array, settings, galaxies, **done)
    emit(result.warnings)
    return result


def check_options(
    frequency: float | None,
    frequency_range: tuple[float, float] | None,
    completeness: float,
    sources: int,
    draws: int,
    workers: Workers,
    steps_per_bin: int,
) -> None:
    """Refuse what is wrong whatever the data are."""
    if frequency is not None and frequency_range is not None:
        raise InputError(f"give {option('frequency')} or {option('frequency_range')}, not both")
    if frequency is not None:
        check_frequency(frequency)
    if frequency_range is not None:
        grid.even_frequencies(DAY, frequency_range)
    check_draws(draws)
    check_completeness(completeness)
    check_sources(sources)
    grid.check_steps(steps_per_bin, frequency is None)
    check_workers(workers)


def _stages(array: PulsarArray, plan: _Plan, done: dict[str, Any]) -> Iterator[str]:
    """Name each stage, and then put its result in ``done``, under its name in an Analysis."""
    yield "checking the noise models"
    array, done["noise"] = mend_noise(array, **plan.running)[:2]
    done["inspection"] = inspect(array)

    yield "searching under the full model"
    array = _set_free(array)
    model: dict[str, Any] = {
        "model": ModelChoice(mend_noise=False),
        "seed": plan.seed,
        **plan.running,
    }
    # Each search has a file of its own, so a run with other data or options is not refused.
    name = fingerprint(array, plan.band, plan.draws, plan.seed, __version__, JOBS_VERSION)
    journal = plan.journal and plan.journal / f"search-{name}.jsonl"
    asked = {**plan.band, "sources": plan.sources, "draws": plan.draws, "journal": journal}
    search = done["search"] = scan(
        array, eccentric="auto", simulations=0, each_release=plan.each_release, **asked, **model
    )

    model["model"] = replace(model["model"], clock_error=False, ephemeris_error=False)  # as found
    if not search._is_eccentric:  # whose checks the search has made, with its own waveform
        yield "comparing the noise models"
        array, draws = search.skymap._array, min(plan.draws, _EVIDENCE_DRAWS)
        done["comparison"] = localise(
            array, search.frequency, draws=draws, each_release=False, **model
        )
    if search.summary.has_evidence and "comparison" in done:
        yield "validating the candidate"
        array, posterior = done["comparison"]._array, done["comparison"].posterior
        done["validation"] = validate(array, search.frequency, posterior=posterior, **model)
    is_candidate = stands(search, done.get("validation"))
    if is_candidate and plan.variants and "validation" in done:
        yield "trying wider models of the noise"
        with open_stages(None, {}, 1, plan.running["progress"]) as stages:
            done["variants"] = under_variants(posterior, search.skymap.peak, plan.seed, stages)
    counts = [count if is_candidate else count or 0 for count in plan.trials]
    if counts != [0, 0]:
        yield "repeating the search with no binary"
        journal = plan.journal and plan.journal / f"trials-{name}-{fingerprint(counts)}.jsonl"
        with open_stages(journal, {}, **plan.running) as stages:
            search = done["search"] = with_trials(search, counts[0], counts[1], stages)
    if plan.catalogue is not None and stands(search, done.get("validation")):
        yield "ranking the hosts"
        done["hosts"] = hosts(search, plan.catalogue, completeness=plan.completeness)


def _set_free(array: PulsarArray) -> PulsarArray:
    if isinstance(array.background, Background):
        note = "the search put a free background in the place of the fixed one"
        array = replace(array, background=None, notes=(*array.notes, note))
    return FULL.applied_to(array)
