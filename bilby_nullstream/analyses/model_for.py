"""The one way from an analysis's arguments to its model."""

from typing import TypeVar

from bilby_nullstream.analyses.mend_noise import mend_noise, with_disagreements
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.inference.checks.shared_errors import with_shared_errors
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.choice import ModelChoice, as_model_choice
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.signal import Signal
from bilby_nullstream.signals.circular.signal import CircularBinary

_Signal = TypeVar("_Signal", bound=Signal)


def model_for(
    array: PulsarArray,
    choice: ModelChoice,
    signal: _Signal,
    *,
    prior: SourcePrior | None = None,
    temperature: float = 1.0,
    workers: Workers = 1,
    progress: bool = False,
) -> Model[_Signal]:
    """A signal in the chosen noise of these data. The model's own ``array`` is the one to analyse.

    This may fit the noise, so check the other arguments first. That work serves again for the
    sources of a ``prior``.
    """
    array = check_array(array)
    if choice.mend_noise:
        array = mend_noise(array, workers=workers, progress=progress).array
    else:
        array = with_disagreements(array)
    model, errors = Model(choice.applied_to(array), signal, temperature), choice._errors_to_fit
    if not signal.allows_shared_errors:  # which says so if one is asked for
        errors = {kind: True for kind in errors if errors[kind]}
    return with_shared_errors(model, errors, prior)


def chosen_binary(
    model: ModelChoice | str | None, pulsar_term: bool | None = None, temperature: float = 1.0
) -> tuple[ModelChoice, CircularBinary]:
    """What ``model=`` asks for, and its binary. None is the full model, unless it is tempered."""
    usual = "full" if temperature == 1 else "paper"
    choice = as_model_choice(usual if model is None else model, pulsar_term)
    return choice, CircularBinary(choice.pulsar_term)
