"""Runs in enterprise's environment: hand its own pulsars and PTA to read_array.

Arguments: NANOGrav's feather folder, a folder that write_array made, and a folder to write to.
"""

import json
import sys
from pathlib import Path

import numpy as np
from enterprise.pulsar import FeatherPulsar
from enterprise.signals import gp_priors, gp_signals, parameter, selections, signal_base, utils
from enterprise.signals import white_signals as white
from enterprise_extensions.chromatic import solar_wind
from enterprise_model import earth_term, load_pulsars

# Beyond enterprise's own dependencies, the readers need only pyarrow and lazy-loader.
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
import bilby_nullstream as bn

released, ours, scratch = map(Path, sys.argv[1:4])
reference_time, source = map(json.loads, sys.argv[4:])
names = ["J0557+1551", "J0605+3757", "J1012-4235"]
pulsars = [FeatherPulsar.read_feather(str(next(released.glob(f"*{name}*")))) for name in names]
constant, backends = parameter.Constant, selections.Selection(selections.by_backend)


def power_law(log10_amplitude, gamma):
    return utils.powerlaw(log10_A=constant(log10_amplitude), gamma=constant(gamma))


def low_band(freqs):
    return {"low": freqs < 1500}


def white_noise(method="sherman-morrison", selection=backends):
    return white.MeasurementNoise(constant(), constant(), backends) + white.EcorrKernelNoise(
        constant(-5.8), selection, method=method
    )


def models():
    """Each has terms for which a noise dictionary has no keys."""
    band = selections.Selection(low_band)
    others = gp_signals.FourierBasisGP(
        power_law(-12.5, 2), components=10, selection=band, name="band"
    )
    chromatic = utils.createfourierdesignmatrix_chromatic(nmodes=10, idx=3.3)
    others += gp_signals.BasisGP(power_law(-13, 2), chromatic, name="chromatic")
    wind = solar_wind.createfourierdesignmatrix_solar_dm(nmodes=10)
    others += gp_signals.BasisGP(power_law(-6, 1), wind, name="solar_wind")
    spectrum = gp_priors.free_spectrum(log10_rho=parameter.Uniform(-9, -4, size=3)("rho"))
    others += gp_signals.FourierBasisGP(spectrum, components=3, name="spectrum")
    timing = gp_signals.TimingModel(use_svd=True)
    yield "band, chromatic, solar wind", timing + white_noise() + others
    yield (
        "marginalising timing model",
        gp_signals.MarginalizingTimingModel(use_svd=True) + white_noise() + others,
    )
    yield "ECORR as blocks", timing + white_noise("block") + others
    yield "ECORR as a sparse matrix", timing + white_noise("sparse") + others
    equad = white.TNEquadNoise(constant(-5.5), band)
    yield "ECORR and EQUAD by band", timing + white_noise(selection=band) + equad + others


def build(model, pulsars):
    pta = signal_base.PTA([model(pulsar) for pulsar in pulsars])
    pta.set_default_params({k: x for pulsar in pulsars for k, x in pulsar.noisedict.items()})
    return pta


def ratio(model, pulsars):
    pta = build(model + earth_term(reference_time), pulsars)
    loud = {**values, **{f"cw_{name}": value for name, value in source.items()}}
    return float(pta.get_lnlikelihood(loud) - pta.get_lnlikelihood({**loud, "cw_log10_h": -40}))


values = {"rho": np.array([-6.0, -6.3, -6.6])}
ratios = {}
for name, model in models():
    array = bn.read_array(pulsars, [build(model, pulsars), values], reference_time=reference_time)
    bn.write_array(array, scratch / name)
    # These are the first model in other forms, in which enterprise's own likelihood can fail.
    is_other_form = name.startswith("ECORR as")
    ratios[name] = next(iter(ratios.values())) if is_other_form else ratio(model, pulsars)

plain = gp_signals.TimingModel(use_svd=True) + white.MeasurementNoise(
    constant(), constant(), backends
)
plain += white.EcorrKernelNoise(constant(), backends)
ratios[ours.name] = ratio(plain, load_pulsars(ours))

correlated = gp_signals.FourierBasisCommonGP(
    power_law(-14, 4), utils.hd_orf(), Tspan=3e8, name="gw"
)
try:
    bn.read_array(pulsars, build(plain + correlated, pulsars))
    refusal = ""
except bn.InputError as error:
    refusal = str(error)
print(json.dumps([ratios, refusal]))
