"""enterprise's ln L of each pulsar under noise dictionaries that fit-noise wrote.

Arguments: a folder of feather files, and then the dictionaries. Runs in enterprise's environment.
"""

import json
import sys
from pathlib import Path

from enterprise.signals import gp_signals, parameter, selections, signal_base, utils, white_signals
from enterprise_model import load_pulsars


def log_likelihood(pulsar, noise):
    fixed, backends = parameter.Constant, selections.Selection(selections.by_backend)
    model = gp_signals.TimingModel(use_svd=True)
    model += white_signals.MeasurementNoise(fixed(), log10_t2equad=fixed(), selection=backends)
    model += white_signals.EcorrKernelNoise(fixed(), selection=backends)
    for name, index in [("red_noise", 0), ("dm_gp", 2), ("cn_4.0_gp", 4)]:
        key = f"{pulsar.name}_{name}"
        if f"{key}_log10_A" in noise:
            modes = {"nmodes": noise[f"{key}_components"], "Tspan": noise[f"{key}_span"]}
            basis = utils.createfourierdesignmatrix_chromatic(idx=index, **modes)
            model += gp_signals.BasisGP(
                utils.powerlaw(log10_A=fixed(), gamma=fixed()), basis, name=name
            )
    pta = signal_base.PTA([model(pulsar)])
    pta.set_default_params(noise)
    return float(pta.get_lnlikelihood({}))


pulsars = load_pulsars(sys.argv[1])
dictionaries = [json.loads(Path(path).read_text()) for path in sys.argv[2:]]
print(json.dumps({p.name: [log_likelihood(p, noise) for noise in dictionaries] for p in pulsars}))
