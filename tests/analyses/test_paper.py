from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cut_releases import releases
from matplotlib.figure import Figure

import bilby_nullstream as bn
from bilby_nullstream.analyses.reproduce import experiments, published, summaries
from bilby_nullstream.analyses.reproduce.run import PARTS, reproduce
from bilby_nullstream.cli.commands import reproduce as command
from bilby_nullstream.cli.main import main
from bilby_nullstream.io.outputs.ecsv import read_table
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.simulation.sensitivity import Sensitivity


def test_the_ideal_array_is_the_papers_simulation():
    array = bn.simulate_array(5, noise=False)
    ideal = Sensitivity.ideal(array.positions, 20e-9, published.TOAS, published.RMS)
    signal = bn.inject(array, published.SOURCE)
    plain = np.sqrt(sum(np.sum(pulsar.residuals**2) for pulsar in signal)) / published.RMS
    assert ideal.snr(published.SOURCE) == pytest.approx(plain)
    expected = InnerProduct(signal).products(20e-9).x
    np.testing.assert_allclose(ideal.observe(published.SOURCE).x, expected, rtol=1e-8, atol=1e-3)


@pytest.mark.parametrize(("pulsars", "snr"), [(3, 7), (5, 12), (30, 5), (100, 30), (20, 300)])
def test_areas_do_not_depend_on_the_pixels(pulsars, snr):
    array = experiments.random_array(0, pulsars, 0)
    observed = array.observe(array.with_snr(published.SOURCE, snr), np.random.default_rng(1))
    prior = bn.AmplitudePrior.flat(0, 1e-11)
    fine = EarthTermLikelihood(observed, array.positions, prior).skymap()
    area = array.skymap(observed, 1, prior).credible_area(0.9)
    assert area == pytest.approx(fine.credible_area(0.9), rel=0.01)


def test_power_laws_are_recovered():
    size = experiments.Size((10, 15, 30), 2, 3, (30,))
    rows = [
        {"temperature": 1, "pulsars": count, "array": index, "snr": snr, "fisher_area_90": 1.0}
        | {"area_90": (1 + index) * count**-0.7 * snr**-2.0 * (1 if snr > 10 and count > 5 else 9)}
        for count in (5, 10, 100)
        for index in range(3)
        for snr in (size.snrs if index < 2 else size.many_array_snrs)
    ]
    statistics = summaries.scaling_statistics(summaries.as_table(rows), size)
    np.testing.assert_allclose(summaries.snr_power_laws(statistics)["slope"], -2)
    fits = summaries.pulsar_power_laws(statistics)
    np.testing.assert_allclose(fits["slope"], -0.7)
    assert summaries.select(fits, arrays=3)["area_90_at_one"] == pytest.approx([2 / 900])


def test_table_1(data_folder):
    with pytest.warns(bn.ResultWarning, match="small trial"):
        tables = reproduce(only="table1", quick=True, arrays=data_folder / "arrays_dr1").tables()
    np.testing.assert_allclose(tables["table1"]["snr"], tables["table1"]["paper_snr"], rtol=0.01)
    exact, halved = (summaries.select(tables["table1"], temperature=t) for t in (1, 2))
    assert halved["noiseless_area_90"][0] / exact["noiseless_area_90"][0] == pytest.approx(2, 0.1)
    assert halved["area_90"][0] == pytest.approx(167, rel=0.4)
    assert np.all(halved["gain"][1:] > 2)


def test_the_command_writes_figures_and_tables(tmp_path, capsys, monkeypatch):
    assert command._PARTS == PARTS
    monkeypatch.setattr(experiments, "QUICK", experiments.Size((7, 15, 30), 2, 3, (30,), 2))
    arguments = ["reproduce", "--quick", "--workers", "1", "--outdir", str(tmp_path)]
    assert main([*arguments, "--only", "examples", "scaling", "orientation"]) == 0
    assert "7 figures, 8 tables" in capsys.readouterr().out
    areas = read_table(tmp_path / "scaling_areas.ecsv", "scaling_areas")
    for example in read_table(tmp_path / "examples.ecsv", "examples"):
        key = {name: example[name] for name in ("pulsars", "array", "temperature")}
        assert summaries.select(areas, snr=7, **key)["area_90"] == pytest.approx(
            [example["area_90"]]
        )
    grid = read_table(tmp_path / "orientation_areas.ecsv", "orientation_areas")
    face_on = summaries.select(grid, cos_iota=1, temperature=1)["area_90"]
    assert face_on[0] == pytest.approx(face_on[1], rel=1e-3)

    assert main([*arguments, "--arrays", str(tmp_path)]) == 2
    assert "IPTA_pulsars.txt" in capsys.readouterr().err


def test_the_comparison_of_arrays_on_given_releases(tmp_path, capsys, monkeypatch):
    """With no pulsar in common and no correlations, the releases' squared SNRs add."""
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
    monkeypatch.setattr(published, "TEMPERATURES", (1,))
    a, b, c = releases(1, 0, 40, spans=((0, 12),) * 3, alone=3)
    parts = [replace(x, simulated=True) for x in (a, b, replace(c, pulsars=c.pulsars[:1]))]
    array = replace(
        bn.combine(*parts, names=["a", "b", "c"]),
        background=bn.Background(-18, correlations="none"),
    )
    with pytest.warns(bn.ResultWarning, match="small trial"):
        result = reproduce(array, quick=True)
    assert "c cannot localise alone: it needs 3 pulsars" in result.notes
    maps = result.tables()["real_releases_maps"]
    assert set(result.tables()) == {"real_releases", "real_releases_maps", "real_releases_areas"}
    whole, a, b = (summaries.select(maps, array=name) for name in ("all together", "a", "b"))
    joined = result.real_releases["all together"]
    is_in_c = (np.array(array.names) == c.names[0])[:, None, None]
    but_c = replace(joined, products=replace(joined.products, y=joined.products.y * ~is_in_c))
    expected = but_c.snr_at(published.SOURCE, *np.radians([whole["ra"], whole["dec"]]))
    np.testing.assert_allclose(np.hypot(a["snr"], b["snr"]), expected, rtol=1e-4)
    np.testing.assert_allclose(a["gain"], a["area_90"] / whole["area_90"])
    assert "real_releases_gain.png" in {path.name for path in result.save(tmp_path / "out")}
    assert str(bn.load(tmp_path / "out")) == str(result)

    bn.write_array(parts[0], tmp_path / "one")
    assert main(["reproduce", str(tmp_path / "one"), "--outdir", str(tmp_path / "out")]) == 2
    assert "takes several releases" in capsys.readouterr().err
