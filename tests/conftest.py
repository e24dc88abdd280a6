import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["BILBY_ALLOW_PARAMETERS_AS_STATE"] = "FALSE"
os.environ["MPLBACKEND"] = "Agg"
if os.environ.get("BILBY_NULLSTREAM_DATA"):  # some tests run in other folders
    os.environ["BILBY_NULLSTREAM_DATA"] = str(Path(os.environ["BILBY_NULLSTREAM_DATA"]).resolve())
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side
gc.set_threshold(200_000)  # as the program does

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Tests that are marked long run only with BILBY_NULLSTREAM_LONG_TESTS, as in .ci/full."""
    if not os.environ.get("BILBY_NULLSTREAM_LONG_TESTS"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


@pytest.fixture(autouse=True)
def no_toothless_approx(monkeypatch):
    """approx allows 1e-12 unless it is told otherwise, which any two strains are within."""
    approx = pytest.approx

    def checked(expected, rel=None, abs=None, **others):
        import numpy as np  # only after the number of its threads is set

        values = np.ravel(list(expected.values()) if isinstance(expected, dict) else expected)
        if abs is None and values.dtype.kind == "f" and 0 < np.abs(values).max(initial=0) < 1e-10:
            pytest.fail(f"this comparison with {expected} cannot fail: give it abs=0")
        return approx(expected, rel, abs, **others)

    monkeypatch.setattr(pytest, "approx", checked)


@pytest.fixture(scope="session", autouse=True)
def temporary_cache(tmp_path_factory):
    """No test reads or fills the user's own cache of par and tim files. Workers share one."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BILBY_NULLSTREAM_CACHE", str(folder / "cache"))
        yield


@pytest.fixture(autouse=True)
def quick_bilby(monkeypatch):
    """bilby runs `pip list` for each result's records, which takes longer than our sampling."""
    if "bilby" in sys.modules:
        import pandas

        packages = pandas.DataFrame([{"name": "bilby"}])
        monkeypatch.setattr("bilby.core.sampler.env_package_list", lambda **_: packages)


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("BILBY_NULLSTREAM_DATA")
    if not folder:
        pytest.skip("BILBY_NULLSTREAM_DATA does not name a folder of public timing data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def epta(data_folder):
    from bilby_nullstream import read_array

    return read_array(data_folder / "epta_dr2")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Under BILBY_NULLSTREAM_NO_SKIPS, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("BILBY_NULLSTREAM_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipping is not allowed here: {report.longrepr}"
    return report
