"""Print enterprise's likelihood ratio of one source, under each kind of background."""

import json
import sys

from enterprise_model import build_pta, earth_term, load_pulsars

folder, reference_time, background, source = sys.argv[1], *map(json.loads, sys.argv[2:])
pulsars = load_pulsars(folder)
loud = {f"cw_{name}": value for name, value in source.items()}
ratios = {}
for name, amplitude in [("none", None), ("uncorrelated", background), ("hd", background)]:
    pta = build_pta(pulsars, earth_term(reference_time), amplitude, correlated=name == "hd")
    ratios[name] = pta.get_lnlikelihood(loud) - pta.get_lnlikelihood({**loud, "cw_log10_h": -40})
print(json.dumps({name: float(ratio) for name, ratio in ratios.items()}))
