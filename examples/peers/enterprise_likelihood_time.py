"""Print the seconds that one call of enterprise's Earth-term likelihood takes, and its values."""

import json
import sys
import time

from enterprise_model import build_pta, earth_term, load_pulsars

folder, reference_time, sources = sys.argv[1], *map(json.loads, sys.argv[2:])
pta = build_pta(load_pulsars(folder), earth_term(reference_time))
sources = [{f"cw_{name}": value for name, value in source.items()} for source in sources]
noise = pta.get_lnlikelihood({**sources[0], "cw_log10_h": -40})
seconds, ratios = [], []
for source in sources:
    start = time.process_time()
    ratios.append(float(pta.get_lnlikelihood(source) - noise))
    seconds.append(time.process_time() - start)
print(json.dumps({"seconds": min(seconds), "ratios": ratios}))
