"""The two named models, and how each sets an array's noise free. Nothing else defines them."""

from dataclasses import dataclass, replace

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._unasked import Unasked
from bilby_nullstream.data.array import COMMON_LEFT_OUT, PulsarArray
from bilby_nullstream.data.noise_model import Background, FreeBackground
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.noise.states.chromatic import chromatic_laws
from bilby_nullstream.physics.correlations import PATTERNS

_BACKGROUND_SHAPE = {"modes": 14, "correlations": "hd"}


@dataclass(frozen=True)
class ModelChoice:
    """The parts of the full model, any of which can be turned off. Pass it as ``model=``.

    Any ``red_noise``, ``background`` or ``shared_errors`` that the array states are kept.
    So are its noise samples, which then stand for the free red noise.

    Parameters
    ----------
    pulsar_term : bool
        Model the pulsar terms, and the evolution of the binary's frequency.
    free_red_noise : bool
        Marginalise each pulsar's red noise, in place of its model's own.
    background : bool
        Marginalise a background. It has 14 modes and Hellings-Downs correlations, and so has the
        array's own, unless that says otherwise.
    mend_noise : bool
        First fit any noise model that is missing or does not fit, and leave out the outliers.
    clock_error, ephemeris_error : bool, optional
        Allow for such an error, with a spectrum that is fitted to the data. By default a model
        with a ``background`` allows for one if the data show it.
    free_chromatic_noise : bool
        With free red noise, also marginalise any chromatic noise that cannot be told from it.
    """

    pulsar_term: bool = True
    free_red_noise: bool = True
    background: bool = True
    mend_noise: bool = True
    clock_error: bool | None = None
    ephemeris_error: bool | None = None
    free_chromatic_noise: bool = True

    @property
    def _errors_to_fit(self) -> dict[str, bool]:
        """The kinds of shared error to look for, and whether each is wanted even if none shows."""
        asked = {kind: getattr(self, f"{kind}_error", None) for kind in PATTERNS}
        return {k: bool(x) for k, x in asked.items() if x or (x is None and self.background)}

    def applied_to(self, array: PulsarArray) -> PulsarArray:
        """The array with this model's red noise and background.

        Parameters
        ----------
        array : PulsarArray
            The timing data and their noise model.

        Returns
        -------
        PulsarArray
            The very same array, if it has them already.
        """
        is_freed = self.free_red_noise and not array.noise_draws
        red_noise = array.red_noise or (FreeRedNoise() if is_freed else None)
        is_open = is_freed and any(map(chromatic_laws, array))
        if is_open and red_noise and red_noise.chromatic is None:
            red_noise = replace(red_noise, chromatic=self.free_chromatic_noise)
        background, notes, warnings = array.background, array.notes, array.warnings
        if self.background:
            if background and isinstance(background.log10_amplitude, Unasked):
                background = None
                kept = [note for note in notes if array.topics.get(note) != "background"]
                notes = (*kept, "a free background took the place of the data's own")
            warnings = tuple(line for line in warnings if COMMON_LEFT_OUT not in line)
            background = _shaped(background or FreeBackground())
        errors = tuple(
            one
            for one in array.shared_errors
            if not (isinstance(one.log10_amplitude, Unasked) and self.background)
        )
        if errors != array.shared_errors:
            array = replace(array, shared_errors=errors)
        if red_noise is array.red_noise and background is array.background:
            return array
        return replace(
            array, background=background, red_noise=red_noise, notes=notes, warnings=warnings
        )


FULL = ModelChoice()
PAPER = ModelChoice(pulsar_term=False, free_red_noise=False, background=False, mend_noise=False)


def as_model_choice(model: ModelChoice | str, pulsar_term: bool | None = None) -> ModelChoice:
    """The record for ``model=``, with ``pulsar_term`` overruled unless that is None."""
    choice = {"full": FULL, "paper": PAPER}.get(model) if isinstance(model, str) else model
    if not isinstance(choice, ModelChoice):
        raise InputError(f"{option('model')} is 'full', 'paper' or a ModelChoice, not {model!r}")
    return choice if pulsar_term is None else replace(choice, pulsar_term=bool(pulsar_term))


def _shaped(background: Background | FreeBackground) -> Background | FreeBackground:
    unasked = {
        name: value
        for name, value in _BACKGROUND_SHAPE.items()
        if isinstance(getattr(background, name), Unasked)
    }
    return replace(background, **unasked) if unasked else background  # type: ignore[arg-type]
