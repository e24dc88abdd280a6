"""Par files that PINT cannot read or reads otherwise than tempo2, and lines that do no harm."""

from pathlib import Path

import numpy as np
import pytest
from partim_files import TDB, pint, tempo2, tempo2_runtime, write_pair  # noqa: F401
from timing_files import noted, refusal, warned

import bilby_nullstream as bn
from bilby_nullstream.io.timing import timing_packages
from bilby_nullstream.noise.components import white_variances
from bilby_nullstream.noise.inner_product import InnerProduct

SAMPLES = Path(__file__).parents[1] / "par_and_tim"


@pytest.fixture
def clocks(data_folder, pint):  # noqa: F811
    tempo2_runtime()
    return {"clock_files": data_folder / "clock"}


def fit_of(array):
    (fit,) = InnerProduct(array).fits
    return round(fit.chi2, 1), fit.dof


@pytest.mark.parametrize(
    ("sample", "fit", "line"),
    [("fd-in-binary", (59.3, 39), "FD"), ("pb-with-fb1", (40.1, 28), "FB1")],
)
def test_tempo2_reads_what_it_made(sample, fit, line, clocks, tmp_path, monkeypatch):
    array = bn.read_array(SAMPLES / sample, **clocks)
    assert fit_of(array) == fit and noted(array, "read by tempo2") and not array.warnings
    monkeypatch.setenv("PATH", str(tmp_path))
    assert line in (message := refusal(SAMPLES / sample, **clocks)) and "conda install" in message


def test_fd_terms_stay_with_pint_if_it_is_asked_for(clocks):
    array = bn.read_array(SAMPLES / "fd-in-binary", timing_package="pint", **clocks)
    assert noted(array, "read by pint") and fit_of(array)[0] > 300


def test_the_width_of_dmx_bins_is_no_warning():
    tempo2_runtime()
    array = bn.read_array(SAMPLES / "bare-dmx-warning", timing_package="tempo2")
    assert fit_of(array) == (41.7, 34) and not array.warnings


def test_a_coarsely_timed_pulsar_is_read(clocks):
    array = bn.read_array(SAMPLES / "large-errors", **clocks)
    assert array.pulsars[0].errors == pytest.approx(0.012) and len(array.pulsars[0].toas) == 40


def test_a_clock_that_neither_package_has_is_named(clocks):
    if any(tempo2_runtime().glob("clock/*bipm2024*")):
        pytest.skip("this tempo2 has the clock")
    message = refusal(SAMPLES / "newer-bipm", **clocks)
    assert (
        "folder lacks the clock TT(BIPM2024)" in message and "pulsar-clock-corrections" in message
    )


def test_white_noise_as_a_logarithm(clocks):
    array = bn.read_array(SAMPLES / "log-white-noise", **clocks)
    assert array.pulsars[0].noise.white["rx1"].ecorr == pytest.approx(63.1e-9, rel=1e-3)
    (pulsar,) = array
    variances = white_variances(pulsar)
    assert np.sqrt(variances - 1e-12) == pytest.approx(15.85e-9, rel=1e-3)
    assert noted(array, "log10 of seconds", "TNECORR", "T2EQUAD")
    assert InnerProduct(array).fits[0].fits


@pytest.mark.usefixtures("tempo2", "pint")
def test_tempo2_takes_over_where_pint_fails(tmp_path, monkeypatch):
    write_pair(tmp_path, TDB + "BINARY MSS\nPB 10\nA1 0\nT0 55000\nOM 0\nECC 0\n")
    assert noted(bn.read_array(tmp_path), "tempo2 took over", "MSS")
    assert "tempo2" in refusal(tmp_path, timing_package="pint")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "MSS" in (message := refusal(tmp_path)) and "conda install" in message


@pytest.mark.usefixtures("tempo2", "pint")
def test_an_ephemeris_that_pint_lacks_offline(tmp_path, monkeypatch):
    monkeypatch.setattr(timing_packages, "run_pint", lambda _: pytest.fail("PINT was run"))
    write_pair(tmp_path, TDB.replace("DE440", "DE414"))
    assert noted(bn.read_array(tmp_path), "tempo2 took over", "DE414")
    assert "EPHEM DE414" in refusal(tmp_path, timing_package="pint")


@pytest.mark.usefixtures("tempo2", "pint")
@pytest.mark.parametrize("package", ["pint", "tempo2"])
def test_only_lines_that_can_matter_are_warnings(tmp_path, package):
    harmless = "DMX\nINFO\nNPRNT 1\nRM 22.2\nS1400 5\nDMXEP_0001 55000\nUNHEARD 0\nSWITCH N\n"
    array = bn.read_array(write_pair(tmp_path, TDB + harmless), timing_package=package)
    assert not array.warnings and noted(array, "zero and fixed", "UNHEARD")
    array = bn.read_array(write_pair(tmp_path, TDB + "UNHEARD 0 1\n"), timing_package=package)
    assert warned(array, "UNHEARD")


@pytest.mark.usefixtures("tempo2")
@pytest.mark.parametrize(
    "lines",
    [
        "TNRedAmp -99\nTNRedGam 20\nTNRedC 0\n",
        "TNDMAmp -999\nTNDMGam 20\nTNDMC 30\nTNBandNoise 0 1000 -99 20 0\n",
        "TNChromAmp -13\nTNChromGam 3\nTNChromC 0\nECORR -f A -99\n",
    ],
)
def test_noise_that_is_switched_off(tmp_path, lines):
    array = bn.read_array(write_pair(tmp_path, TDB + lines), timing_package="tempo2")
    noise = array.pulsars[0].noise
    assert not (noise.power_laws or noise.white["A"].ecorr) and noted(array, "switches", "off")


@pytest.mark.usefixtures("tempo2")
@pytest.mark.parametrize(
    "line", ["EQUAD -f A -0.3", "EFAC -f A -0.1", "TNEQ -f A 0.5", "RNAMP -13.5\nRNIDX -3"]
)
def test_noise_that_is_neither_a_size_nor_its_logarithm(tmp_path, line):
    assert line.split()[0] in refusal(write_pair(tmp_path, TDB + line), timing_package="tempo2")
