"""enterprise's model of EPTA DR2, with the noise that bilby_nullstream reads from the same files.

For the scripts that run in enterprise's own environment.
"""

import math
from pathlib import Path

import numpy as np
from enterprise.pulsar import FeatherPulsar
from enterprise.signals import (
    deterministic_signals,
    gp_signals,
    parameter,
    selections,
    signal_base,
    utils,
    white_signals,
)
from enterprise_extensions import chromatic, deterministic

TEMPONEST_DM_OFFSET = math.log10(math.sqrt(12) * math.pi / (2.41e-4 * 1400**2))
SOURCE_PARAMETERS = ("cos_gwtheta", "gwphi", "cos_inc", "log10_fgw", "log10_h", "phase0", "psi")


def load_pulsars(folder):
    return [
        FeatherPulsar.read_feather(str(path)) for path in sorted(Path(folder).glob("*.feather"))
    ]


def earth_term(reference_time):
    """A binary of constant frequency. Its parameters are named cw_log10_h and so on."""
    free = {name: parameter.Uniform(-100, 100)(f"cw_{name}") for name in SOURCE_PARAMETERS}
    delay = _delay(reference_time=reference_time, **free)
    return deterministic_signals.Deterministic(delay, name="cw")


@signal_base.function
def _delay(
    toas, pos, reference_time=0, cos_gwtheta=0, gwphi=0, cos_inc=0, log10_fgw=0, log10_h=0,
    phase0=0, psi=0,
):  # fmt: skip
    # cw_delay changes the times in place, so it gets a copy.
    return deterministic.cw_delay(
        toas - reference_time, pos, (1.0, 0.2), cos_gwtheta=cos_gwtheta, gwphi=gwphi,
        cos_inc=cos_inc, log10_fgw=log10_fgw, log10_h=log10_h, phase0=phase0, psi=psi,
    )  # fmt: skip


def _constant(value):
    return parameter.Constant(value)


def _power_law(log10_amplitude, gamma):
    return utils.powerlaw(log10_A=_constant(log10_amplitude), gamma=_constant(gamma))


def _pulsar_model(pulsar, timing, own_red_noise=True):
    noise = {key.removeprefix(f"{pulsar.name}_"): value for key, value in pulsar.noisedict.items()}
    backends = selections.Selection(selections.by_backend)
    model = timing(use_svd=True)
    model += white_signals.MeasurementNoise(
        efac=parameter.Constant(), log10_t2equad=parameter.Constant(), selection=backends
    )
    for prefix, modes, index, offset in [
        ("rn", "red_components", 0, 0),
        ("red_noise", "red_noise_components", 0, 0),
        ("dm_gp", "dm_gp_components", 2, TEMPONEST_DM_OFFSET),
        ("cn_4.0_gp", "chrom_components", 4, 0),
    ]:
        if f"{prefix}_log10_A" in noise and (index or own_red_noise):
            basis = utils.createfourierdesignmatrix_chromatic(nmodes=int(noise[modes]), idx=index)
            spectrum = _power_law(noise[f"{prefix}_log10_A"] + offset, noise[f"{prefix}_gamma"])
            model += gp_signals.BasisGP(spectrum, basis, name=prefix)
    for prefix in [key.removesuffix("_t0") for key in noise if key.endswith("_t0")]:
        shape = {
            name: _constant(noise[f"{prefix}_{name}"]) for name in ("log10_Amp", "log10_tau", "t0")
        }
        dip = chromatic.chrom_exp_decay(**shape, sign_param=-1, idx=1)
        model += deterministic_signals.Deterministic(dip, name=prefix)
    return model


def build_pta(
    pulsars,
    source=None,
    background=None,
    correlated=False,
    timing=gp_signals.MarginalizingTimingModel,
):
    """The PTA, with a ``source`` from `earth_term`, and a ``background`` of this log10 A."""
    span = np.ptp(np.concatenate([pulsar.toas for pulsar in pulsars]))
    shared = [] if source is None else [source]
    if background is not None:
        spectrum, modes = _power_law(background, 13 / 3), {"components": 30, "Tspan": span}
        shared.append(
            gp_signals.FourierBasisCommonGP(spectrum, utils.hd_orf(), name="gw", **modes)
            if correlated
            else gp_signals.FourierBasisGP(spectrum, name="gw", **modes)
        )
    pta = signal_base.PTA(
        [sum(shared, _pulsar_model(pulsar, timing))(pulsar) for pulsar in pulsars]
    )
    return _with_white_noise(pta, pulsars)


def build_full_pta(pulsars, reference_time, correlated):
    """A binary with pulsar terms, free red noise, and a free background of 14 modes."""
    span, anything = np.ptp(np.concatenate([pulsar.toas for pulsar in pulsars])), (-1e3, 1e3)
    free = {
        name: parameter.Uniform(*anything)(f"cw_{name}")
        for name in (*SOURCE_PARAMETERS, "log10_mc")
    }
    delay = _both_terms(
        reference_time=reference_time, distance=parameter.Uniform(*anything), **free
    )
    model = deterministic_signals.Deterministic(delay, name="cw")
    red = utils.powerlaw(log10_A=parameter.Uniform(-20, -11), gamma=parameter.Uniform(0, 7))
    model += gp_signals.FourierBasisGP(red, components=30, Tspan=span, name="red")
    common = utils.powerlaw(
        log10_A=parameter.Uniform(-18, -13)("gw_log10_A"), gamma=_constant(13 / 3)
    )
    modes = {"components": 14, "Tspan": span, "name": "gw"}
    if correlated:
        model += gp_signals.FourierBasisCommonGP(common, utils.hd_orf(), **modes)
    else:
        model += gp_signals.FourierBasisGP(common, **modes)
    timing = gp_signals.MarginalizingTimingModel
    pta = signal_base.PTA([(_pulsar_model(one, timing, False) + model)(one) for one in pulsars])
    return _with_white_noise(pta, pulsars)


@signal_base.function
def _both_terms(
    toas, pos, reference_time=0, distance=1, cos_gwtheta=0, gwphi=0, cos_inc=0, log10_fgw=0,
    log10_h=0, phase0=0, psi=0, log10_mc=9,
):  # fmt: skip
    return deterministic.cw_delay(
        toas - reference_time, pos, (distance, 0.0), cos_gwtheta=cos_gwtheta, gwphi=gwphi,
        cos_inc=cos_inc, log10_fgw=log10_fgw, log10_h=log10_h, phase0=phase0, psi=psi,
        log10_mc=log10_mc, psrTerm=True, evolve=True,
    )  # fmt: skip


def _with_white_noise(pta, pulsars):
    # Only white noise: the DM amplitudes would lose their change of convention.
    noise = {key: value for pulsar in pulsars for key, value in pulsar.noisedict.items()}
    pta.set_default_params({k: v for k, v in noise.items() if k.endswith(("efac", "equad"))})
    return pta
