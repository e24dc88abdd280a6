"""Injection campaigns: do an array's sky maps hold the source as often as they claim?"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream.analyses.calibrate.campaigns import (
    Campaign,
    FromPriors,
    InGivenNoise,
    Request,
)
from bilby_nullstream.analyses.calibrate.result import Calibration
from bilby_nullstream.analyses.model_for import chosen_binary, model_for
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import check_frequency, check_range, check_seed, check_temperature
from bilby_nullstream.jobs.campaign import MAX_JOBS, run_campaign
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.choice import PAPER, ModelChoice
from bilby_nullstream.results import caveats
from bilby_nullstream.results.result import data_identity, emit
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.sky.refinement import check_nside

_FEW = 100
_UNITS = {"deg": ("ra", "dec"), "rad": ("psi", "phase"), "deg2": ("area_90", "searched_area")}


@takes_quantities(frequency="Hz", chirp_mass="solMass", chirp_mass_range="solMass")
def calibrate(
    array: PulsarArray,
    frequency: float,
    *,
    injections: int | None = None,
    model: ModelChoice | str | None = None,
    prior: AmplitudePrior | str | None = None,
    snr: float | None = None,
    snr_window: tuple[float, float] | None = None,
    pulsar_term: bool | None = None,
    chirp_mass: float | None = None,
    full_model: bool = True,
    chirp_mass_range: tuple[float, float] | None = None,
    temperature: float = 1.0,
    nside: int | None = None,
    seed: int | None = 0,
    workers: Workers = 1,
    journal: PathLike | None = None,
    progress: bool = False,
) -> Calibration:
    """Inject binaries into new noise at the array's times, and find each in its map.

    Parameters
    ----------
    array : PulsarArray
        Its times are used, and noise and any background are drawn from its model. Its residuals
        are not used.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    injections : int, optional
        How many sources to inject: by default 100, or 1,000 under the paper's model.
    model : {"full", "paper"} or ModelChoice
        Under the full model the binary, the red noise and the background are all drawn from the
        priors that then analyse them. Amplitudes with default bounds get narrower ones, so that
        the injections are neither inaudible nor deafening; ``settings`` records them. The paper's
        model is the Earth term alone, in the noise as given.
    prior : AmplitudePrior or str, optional
        The prior that the sources are drawn from and analysed with: a record, ``"flat"`` or
        ``"log-uniform"``. By default it is log-uniform, or flat under the paper's model.
    snr : float, optional
        Give every source this optimal signal-to-noise ratio, whatever the prior.
    snr_window : (float, float), optional
        Without ``snr``, keep the data sets whose observed SNR is in this range. By default that is
        all of them, or 5 to 15 under the paper's model.
    pulsar_term : bool, optional
        Overrule whether the injections have pulsar terms. The maps follow, except under the
        paper's model, where this shows what leaving them out costs.
    chirp_mass : float or Quantity, optional
        Give every source this one, in solar masses. By default it is drawn from the prior, and
        under the paper's model the frequency does not evolve.
    full_model : bool
        False is ``model="paper"``.
    chirp_mass_range : (float, float) or Quantity, optional
        For the full model, the bounds of a log-uniform prior in solar masses: by default 1e7, 2e10.
    temperature : float
        ln L is divided by this. 1 is the exact posterior, and 2 gives the paper's areas.
        Any but 1 implies the paper's model.
    nside : int, optional
        Make a flat HEALPix map of this resolution, a power of two. By default the map is adaptive.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
    journal : str or path, optional
        A file that keeps the finished jobs, so that the same call resumes a killed run.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Calibration
        Each injection's credible level, and a verdict on the coverage.
    """
    choice = chosen_binary(model if full_model else "paper", None, temperature)[0]
    kind = InGivenNoise if replace(choice, mend_noise=False) == PAPER else FromPriors
    count, seed = kind.usual_injections if injections is None else injections, check_seed(seed)
    check_range("the number of injections", count, 1, MAX_JOBS)
    check_temperature(temperature)
    if nside is not None:
        check_nside(nside)
    check_array(array).check_can_localise()
    sources = check_frequency(frequency), prior, snr, snr_window, chirp_mass, pulsar_term
    asked = Request(*sources, chirp_mass_range, temperature, nside)
    campaign = kind(asked, choice, partial(model_for, array, workers=workers, progress=progress))
    settings, per_job = _settings(campaign, count), campaign.per_job
    label = f"injections, {per_job} a job" if per_job > 1 else "injections"
    results = run_campaign(
        Campaign.run_job,
        [min(per_job, count - done) for done in range(0, count, per_job)],
        campaign,
        seed=seed,
        journal=journal,
        settings=settings,
        workers=workers,
        progress=label if progress else None,
    )
    meta = {**settings, **data_identity(campaign.weighting.array), "seed": seed}
    table = Table(rows=[row for rows in results for row in rows], meta=meta)
    for unit, names in _UNITS.items():
        for name in names:
            table[name].unit = unit
    array = campaign.model.array
    emit(array.warnings)
    # What follows an assumption's first sentence is a danger in real data.
    assumed = tuple(text.partition(". ")[0] for text in campaign.model.assumptions)
    notes = (*_notes(campaign, table), *array.notes)
    return Calibration(table, notes, array.warnings, assumed, array.notes)


def _settings(campaign: Campaign, injections: int) -> dict[str, Any]:
    """All that the rows depend on, but for the seed."""
    asked, array = campaign.asked, campaign.model.array
    window = asked.snr_window if asked.snr is None else None
    names = ("frequency", "snr", "chirp_mass", "temperature", "nside")
    return {
        **{name: getattr(asked, name) for name in names},
        "prior": str(campaign.population.prior),
        "snr_window": window and "{:g} to {:g}".format(*window),
        "injections": injections,
        "data": array.describe(),
        "background": str(array.background),
        **campaign.settings,
    }


def _notes(campaign: Campaign, table: Table) -> Iterator[str]:
    asked, prior = campaign.asked, campaign.population.prior
    yield from caveats.blindness(campaign.weighting, asked.frequency)
    if len(table) < _FEW:
        enough = campaign.usual_injections
        yield f"{len(table)} injections can show only a gross fault; use {enough:,} or more"
    if asked.snr is not None or (asked.chirp_mass and "chirp_mass" in table.colnames):
        yield (
            f"sources of one {'chirp mass' if asked.snr is None else 'SNR'} are not drawn from the "
            "prior, so even an exact posterior need not cover them, least of all when they are "
            "faint"
        )
    amplitude = np.asarray(table["amplitude"])
    if outside := np.sum((amplitude < prior.minimum) | (amplitude > prior.maximum)):
        yield f"{outside} of the amplitudes are outside the prior ({prior})"
    yield from campaign.notes(table)
