"""Ten times the pulsars should cost a search about ten times as much, the correlations aside."""

import time
import warnings
from dataclasses import replace

import bilby_nullstream as bn

warnings.simplefilter("ignore", bn.ResultWarning)


def cost(pulsars):
    array = replace(
        bn.simulate_array(pulsars, toas=100, timing_model=True, background=-14.6, seed=1),
        red_noise=bn.FreeRedNoise(),
        background=bn.FreeBackground(modes=14),
    )
    start = time.process_time()
    bn.scan(array, (8e-9, 15e-9), pulsar_term=True, limits=False)
    return time.process_time() - start


cost(4)  # loads the kernels
few, many = cost(10), cost(100)
print(f"10 pulsars: {few:.1f} s of CPU; 100: {many:.1f} s, {many / few:.1f} times as much")
