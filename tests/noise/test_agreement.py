"""Data sets that disagree are named, and do not pass for a signal."""

from dataclasses import replace

import numpy as np
import pytest
from cut_releases import YEAR, releases, with_fault

import bilby_nullstream as bn
from bilby_nullstream.analyses.mend_noise import mend_noise
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.noise.agreement import compare_data_sets

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")
FREQUENCY = 1.2e-8
FAULTS = {
    "a sinusoid": lambda years: 6e-7 * np.sin(2 * np.pi * FREQUENCY * YEAR * years),
    "a step": lambda years: 2e-6 * (years > 5.5),
    "a huge wander": lambda years: 1e-4 * np.sin(years),
}


def test_no_signal_and_no_noise_raises_an_alarm():
    def signal(years):
        burst = np.exp(-(((years - 5) / 0.3) ** 2))
        return 3e-5 * (np.sin(2 * np.pi * 9e-8 * YEAR * years) + burst + (years / 6) ** 5)

    arrays = releases(0, 12, 160)
    loud = [with_fault(one, signal, one.names[::2]) for one in arrays]
    findings = compare_data_sets(bn.combine(*loud)).findings
    assert len(findings) == 26 and all(one.agrees for one in findings)
    assert max(one.log_bayes_factor for one in findings) < 4


def suspects(agreement):
    return [one[:2] for one in agreement.findings if not one.agrees]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_third_release_tells_which_data_set_is_at_fault(fault):
    a, b, c = releases(1, 3, 200, spans=((0, 10), (2, 12), (1, 11)))
    b = with_fault(b, FAULTS[fault], ["P01"])
    for arrays, named in [((a, b), "ab"), ((a, b, c), "b")]:
        array = bn.combine(*arrays, names=list("abc")[: len(arrays)])
        agreement = compare_data_sets(array)
        assert suspects(agreement) == [("P01", release) for release in named]
        assert agreement.pulsars[0] is array.pulsars[0]
    assert not suspects(compare_data_sets(replace(array, pulsars=agreement.pulsars)))


def test_a_disagreement_that_no_noise_covers_is_refused(monkeypatch):
    a, b = releases(11, 3, 120)
    with pytest.raises(bn.InputError, match="P01: its residuals are too far above their errors"):
        compare_data_sets(bn.combine(a, with_fault(b, lambda years: 3 * np.sin(years), ["P01"])))
    monkeypatch.setattr("bilby_nullstream.noise.agreement._MARGIN", 1e-9)
    array = bn.combine(a, with_fault(b, FAULTS["a huge wander"], ["P01"]))
    with pytest.raises(bn.InputError, match="P01 by more than any noise can cover"):
        compare_data_sets(array).check_covered()


def test_an_array_is_compared_once_and_a_large_one_once_for_all_commands(monkeypatch, tmp_path):
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", str(tmp_path))
    monkeypatch.setattr("bilby_nullstream.data.cache.LEAST_TOAS", 0)
    a, b = releases(3, 3, 120)
    array = bn.combine(a, with_fault(b, FAULTS["a huge wander"], ["P01"]))
    other, first = bn.combine(a, b), compare_data_sets(array)
    assert suspects(first) and not suspects(compare_data_sets(other))
    monkeypatch.delattr("bilby_nullstream.noise.agreement._compared")
    again = compare_data_sets(array)
    assert again.findings == first.findings
    assert fingerprint(again.pulsars) == fingerprint(first.pulsars)
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", "off")
    assert compare_data_sets(array).findings == first.findings


def test_a_clocks_fault_is_covered_in_the_releases_other_pulsars_too():
    a, b, c = releases(5, 5, 200, spans=((0, 10), (2, 12), (1, 11)), alone=1)
    array = bn.combine(a, with_fault(b, FAULTS["a sinusoid"]), c, names=["a", "b", "c"])
    agreement = compare_data_sets(array)
    assert suspects(agreement)[0] == ("all pulsars", "b")
    assert [len(pulsar.noise.extra) for pulsar in agreement.pulsars[5:]] == [0, 1, 0]


def test_a_binary_in_one_release_alone_is_no_evidence_once_mended(tmp_path):
    a, b = releases(2, 4, 160)
    source = bn.Source(1.0, 0.3, FREQUENCY, pulsar_term=False)
    b = bn.inject(b, source, snr=30)
    array = bn.combine(a, b, names=["a", "b"])
    as_given = bn.localise(array, FREQUENCY, model="paper")
    assert as_given.log_bayes_factor > 20
    assert any("disagree" in line and "in a or b" in line for line in as_given.warnings)
    mended = mend_noise(array).array
    result = bn.localise(mended, FREQUENCY, model="paper")
    assert not result.summary.has_evidence
    assert sum("disagree" in line for line in result.warnings) == 1
    bn.write_array(mended, tmp_path)
    again = mend_noise(bn.read_array(tmp_path)).array
    assert fingerprint(again) == fingerprint(mended) and again.warnings == mended.warnings


def test_each_release_is_mended_by_itself():
    a, b = releases(3, 2, 160)
    a = with_fault(a, lambda years: 2e-5 * (np.arange(160) == 7), ["P00"])
    b = replace(b, pulsars=[b.pulsars[0], replace(b.pulsars[1], noise=bn.NoiseModel())])
    array, fitted = mend_noise(bn.combine(a, b, names=["a", "b"]))
    assert list(fitted.fits) == ["P01 (b)"] and array.mending.fitted == ("P01",)
    assert array.mending.releases["a"].outliers == {"P00": 1}
    assert [len(one.toas) for one in array.pulsars[0].data_sets] == [159, 160]
    assert mend_noise(array).array is array


def test_validate_leaves_out_each_release():
    a, b = releases(4, 1, 60, alone=2)
    a = replace(a, pulsars=[replace(one, errors=100 * one.errors) for one in a])
    source = bn.Source(1.0, 0.3, FREQUENCY, pulsar_term=False)
    array = bn.inject(bn.combine(a, b, names=["a", "b"]), source, snr=10)
    without = bn.validate(array, FREQUENCY, model="paper").release_dropout
    assert without["a"] > 10 and without["b"] < 3
