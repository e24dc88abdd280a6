"""Print the CPU seconds of one call of enterprise's full model, and its likelihood ratios."""

import json
import statistics
import sys
import time
from pathlib import Path

from enterprise_model import build_full_pta, load_pulsars

folder, reference_time = sys.argv[1], float(sys.argv[2])
points, pulsars, found = json.loads(Path(sys.argv[3]).read_text()), load_pulsars(folder), {}
for correlations in ("none", "hd"):
    pta, seconds, values = build_full_pta(pulsars, reference_time, correlations == "hd"), [], []
    for point in points:
        start = time.process_time()
        values.append(pta.get_lnlikelihood(point))
        seconds.append(time.process_time() - start)
    alone = [pta.get_lnlikelihood({**point, "cw_log10_h": -40}) for point in points]
    ratios = [float(value - noise) for value, noise in zip(values, alone, strict=True)]
    found[correlations] = {"seconds": statistics.median(seconds), "ratios": ratios}
print(json.dumps(found))
