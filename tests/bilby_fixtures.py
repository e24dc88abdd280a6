import pandas
import pytest


@pytest.fixture
def quick_bilby(monkeypatch):
    """bilby runs `pip list` for each result's records, which takes longer than our sampling."""
    monkeypatch.setattr(
        "bilby.core.sampler.env_package_list", lambda **_: pandas.DataFrame([{"name": "bilby"}])
    )
