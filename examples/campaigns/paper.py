"""The paper's Table 1 and power laws come back, at full size.

The argument is the folder of a finished `reproduce`. With none, it is run in ./paper.
"""

import subprocess
import sys
from pathlib import Path

from astropy.table import Table

# Mean Ω90 in deg² with no noise, at temperatures 1 and 2, from a separate code on flat maps.
NOISELESS = {"IPTA": (76, 155), "PPTA": (329, 775), "EPTA": (509, 3407), "NANOGrav": (7578, 14189)}

folder = Path(sys.argv[1] if sys.argv[1:] else "paper")
if not sys.argv[1:]:
    command = [sys.executable, "-m", "bilby_nullstream", "reproduce", "--outdir", folder]
    subprocess.run(command, check=True)
missed = []


def check(what, value, target, tolerance):
    is_met = abs(value - target) <= tolerance
    print(
        f"{what}: {value:.5g}, against {target:g} ± {tolerance:.3g}{'' if is_met else '  MISSED'}"
    )
    if not is_met:
        missed.append(what)


for row in Table.read(folder / "table1.ecsv"):
    name, temperature = row["array"], row["temperature"]
    expected = NOISELESS[name][temperature - 1]
    what = f"{name}, noiseless area at temperature {temperature}"
    check(what, row["noiseless_area_90"], expected, 0.1 * expected)
    if temperature == 2:
        check(f"{name}, SNR", row["snr"], row["paper_snr"], 0.01 * row["paper_snr"])
        check(f"{name}, area", row["area_90"], row["paper_area_90"], 0.4 * row["paper_area_90"])

for row in Table.read(folder / "snr_power_laws.ecsv"):
    if row["pulsars"] >= 5:
        what = "slope in SNR, {arrays} arrays of {pulsars}, temperature {temperature}".format(**row)
        if row["arrays"] == 100:
            check(what, row["slope"], -2, 0.2)
        else:  # the slope of ten arrays scatters by 0.1 to 0.3 from one ten to the next
            print(f"{what}: {row['slope']:.3g}")

for row in Table.read(folder / "pulsar_power_laws.ecsv"):
    if row["arrays"] == 100 and row["snr"] >= 10:
        what = f"slope in pulsars at SNR {row['snr']}, temperature {row['temperature']}"
        if row["temperature"] == 1:
            check(what, row["slope"], -0.6, 0.15)
        else:
            print(f"{what}: {row['slope']:.3g}")

sys.exit(f"missed: {'; '.join(missed)}" if missed else 0)
