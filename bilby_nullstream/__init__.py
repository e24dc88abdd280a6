"""Locate supermassive black-hole binaries with pulsar timing arrays, using null streams.

The names in ``__all__`` are the public interface. Each is imported on first use.
"""

from importlib import import_module
from typing import Any

from bilby_nullstream._version import __version__ as __version__

_EXPORTS = {
    "_errors": ["InputError", "ResultWarning"],
    "physics.antenna": ["antenna_patterns"],
    "physics.binary": ["circular_binary", "evolving_binary"],
    "physics.null_streams": ["null_stream_matrix"],
    "data.array": ["PulsarArray"],
    "data.pulsar": ["Pulsar"],
    "data.noise_model": [
        "Background",
        "BasisNoise",
        "FreeBackground",
        "NoiseModel",
        "PowerLaw",
        "WhiteNoise",
    ],
    "data.source": ["Source"],
    "noise.simulation": ["inject", "simulate_array"],
    "sky.skymap": ["SkyMap"],
    "inference.amplitude_prior": ["AmplitudePrior"],
    "analyses.localise": ["localise"],
    "analyses.scan": ["scan"],
    "analyses.validate": ["validate"],
    "analyses.hosts": ["hosts"],
    "data.catalogue": ["Catalogue"],
    "io.catalogue": ["read_catalogue"],
    "analyses.inspect": ["inspect"],
    "analyses.forecast": ["forecast"],
    "analyses.new_pulsar": ["place_pulsar"],
    "io.array_table": ["read_array_table"],
    "analyses.calibrate": ["calibrate"],
    "plugin.likelihood": ["NullStreamLikelihood"],
    "plugin.paper_likelihood": ["PaperLikelihood"],
    "plugin.run": ["sample"],
    "plugin.waveform_likelihood": ["WaveformLikelihood"],
    "plugin.pulsar_term_likelihood": ["PulsarTermLikelihood"],
    "plugin.priors": ["BinaryPriorDict"],
    "plugin.conversion": ["generate_all_parameters", "from_enterprise", "to_enterprise"],
    "io.read": ["read_array"],
    "io.feather": ["write_array"],
    "io.fetch": ["fetch"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
