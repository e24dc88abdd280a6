"""Noise posteriors as tables, bilby results and PTMCMC chains."""

import gzip

import h5py
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import feather
from timing_files import make_psr, make_psrs, noted, refusal, write_feather

import bilby_nullstream as bn
from bilby_nullstream.cli import data_options
from bilby_nullstream.cli.parser import build_parser

NAME = "J1857+0943"
TEMPONEST = -1.6375
BASE = {NAME: {"efac": 1.3, "red_noise_log10_A": -14, "red_noise_gamma": 3, "red_components": 7}}
SAMPLES = {
    "B1855+09_red_noise_log10_A": np.linspace(-15, -13.01, 200),
    "B1855+09_B_efac": np.linspace(1, 2.99, 200),
}


def save_table(path, columns, **options):
    options = {"delimiter": ",", "comments": "", **options}
    header = options["delimiter"].join(columns)
    np.savetxt(path, np.transpose(list(columns.values())), header=header, **options)
    return path


def save_chain(folder, columns):
    folder.mkdir()
    (folder / "pars.txt").write_text("\n".join(columns) + "\n")
    values = np.transpose(list(columns.values()))
    np.savetxt(folder / "chain_1.txt", np.pad(values, [(0, 0), (0, 4)]), delimiter="\t")
    return folder


def save_result(folder, extension, **options):
    import bilby
    import pandas as pd

    posterior = pd.DataFrame({**SAMPLES, "log_likelihood": np.zeros(200)})
    result = bilby.result.Result(
        "noise", str(folder), posterior=posterior, priors={}, search_parameter_keys=[]
    )
    result.save_to_file(extension=extension, **options)
    return next(folder.glob("noise_result*"))


def save_feather(folder, columns=SAMPLES):
    feather.write_feather(pa.table({**columns, "tag": ["a"] * 200}), folder / "chain.feather")
    return folder / "chain.feather"


def save_core(folder):
    values = np.pad(np.transpose(list(SAMPLES.values())), [(7, 0), (0, 4)])
    with h5py.File(folder / "run.core", "w") as file:
        file["params"] = [*SAMPLES, "lnpost", "lnlike", "chain_accept", "pt_chain_accept"]
        file["chain"], file["metadata/burn"] = values, 7
    return folder / "run.core"


def save_npy(folder, columns=SAMPLES, stem="run", names="npy"):
    np.save(folder / f"{stem}_chain.npy", np.transpose(list(columns.values())))
    if names == "npy":
        np.save(folder / f"{stem}_pars.npy", list(columns))
    else:
        (folder / f"{stem}_pars.txt").write_text("\n".join(columns))
    return folder / f"{stem}_chain.npy"


SAVERS = {
    "discovery": save_feather,
    "la_forge": save_core,
    "npy": save_npy,
    "npy and text": lambda folder: save_npy(folder, names="txt"),
    "csv": lambda folder: save_table(folder / "s.csv", SAMPLES),
    "savetxt": lambda folder: save_table(folder / "s.txt", SAMPLES, delimiter=" ", comments="# "),
    "json": lambda folder: save_result(folder, "json"),
    "json.gz": lambda folder: save_result(folder, "json", gzip=True),
    "hdf5": lambda folder: save_result(folder, "hdf5"),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_each_draw_is_one_row_laid_over_the_base_model(tmp_path, kind):
    array = bn.read_array(make_psrs(), BASE, noise_samples=SAVERS[kind](tmp_path), noise_draws=4)
    assert len(array.noise_draws) == 4
    for row, (first, drawn, _) in zip([25, 75, 125, 175], array.noise_draws, strict=True):
        (law,) = drawn.power_laws
        assert (law.log10_amplitude, law.gamma, law.modes) == pytest.approx((row / 100 - 15, 3, 7))
        assert [x.efac for x in drawn.white.values()] == pytest.approx([1.3, 1 + row / 100])
        assert first == array.pulsars[0].noise
    assert noted(array, "stays fixed", "J0030+0451")
    assert not array.warnings


def amplitudes(array, place=0):
    return [draw[place].power_laws[-1].log10_amplitude for draw in array.noise_draws]


def test_a_chain_loses_its_burn_in_and_its_unfinished_line(tmp_path):
    chain = save_chain(tmp_path / "run", SAMPLES)
    with (chain / "chain_1.txt").open("a") as file:
        file.write("-1")
    array = bn.read_array(make_psr(), BASE, noise_samples=chain)
    assert amplitudes(array) == pytest.approx(SAMPLES["B1855+09_red_noise_log10_A"][50:])
    assert noted(array, "25%", "burn-in") and noted(array, "only 150")
    (chain / "pars.txt").write_text(f"{NAME}_efac\n")
    assert "names 1 parameters" in refusal(make_psr(), noise_samples=chain)
    (chain / "chain_1.txt").rename(chain / "chain_2.5.txt")
    assert "hot chain" in refusal(make_psr(), noise_samples=chain / "chain_2.5.txt")


def test_pulsars_that_were_fitted_apart_are_drawn_independently(tmp_path):
    for name in (NAME, "J0030+0451"):
        keys = {f"{name}_rn_log10_A": np.linspace(-15, -13, 400), f"{name}_rn_gamma": np.ones(400)}
        save_chain(tmp_path / name, keys)
    array = bn.read_array(make_psrs(), noise_samples=tmp_path)
    assert sorted(amplitudes(array, 0)) == sorted(amplitudes(array, 1))
    assert abs(np.corrcoef(amplitudes(array, 0), amplitudes(array, 1))[0, 1]) < 0.25


def test_weighted_samples(tmp_path):
    columns = {f"{NAME}_rn_log10_A": [-15, -14, -13], "weight": [3, 0, 1]}
    path = save_table(tmp_path / "s.csv", columns)
    array = bn.read_array(make_psr(), BASE, noise_samples=path, noise_draws=4)
    assert amplitudes(array) == [-15, -15, -15, -13]


@pytest.mark.parametrize("offset", [0, -TEMPONEST])
def test_the_samples_dm_convention_is_judged_against_the_base_model(tmp_path, offset):
    base = {NAME: {"dm_gp_log10_A": -13, "dm_gp_gamma": 2}}
    path = save_table(tmp_path / "s.csv", {f"{NAME}_dm_gp_log10_A": np.add([-13.2, -12.9], offset)})
    array = bn.read_array(make_psr(), base, noise_samples=path)
    assert amplitudes(array) == pytest.approx([-13.2, -12.9], abs=1e-4)
    assert noted(array, "noise samples' DM", "temponest" if offset else "enterprise")


def test_a_sampled_common_process_is_counted_once(tmp_path):
    path = save_table(tmp_path / "s.csv", {f"{NAME}_efac": [1, 2], "gw_log10_A": [-15, -14]})
    array = bn.read_array(make_psrs(), noise_samples=path)
    assert array.noise_draws[1][2].power_laws == (
        bn.PowerLaw(-14, 13 / 3, span=array.span, label="common"),
    )
    free = bn.read_array(make_psrs(), noise_samples=path, background="free")
    assert free.noise_draws == array.noise_draws and not free.warnings
    array = bn.read_array(make_psrs(), noise_samples=path, background=-14.5)
    assert array.noise_draws[1][2].power_laws == ()
    assert not array.warnings


def test_dates_and_left_out_noise_apply_to_the_draws(tmp_path):
    psr = make_psr()
    extra = {NAME: bn.BasisNoise("x", np.ones((60, 1)), [1e-12])}
    options = {"noise_samples": SAVERS["csv"](tmp_path), "extra_noise": extra}
    array = bn.read_array(psr, BASE, from_mjd=54000, without="efac", **options)
    (drawn,) = array.noise_draws[0]
    assert drawn.power_laws[0].span == np.ptp(psr.toas)
    assert drawn.extra == array.pulsars[0].noise.extra
    assert drawn.white["B"].efac == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4", "no header of noise keys"),
        ("@_efac,x\n1,2\nnan,2", "line 3"),
        ("@_efac,@_efac\n1,2", "two columns"),
        ("@_efac,nmodel\n1,0.1\n1,0.9", "several models"),
        ("J2322+2057_efac,x\n1,2", "no column starts with"),
        ("@_dm_gp_log10_A,x\n-13,2", "both"),
        ('{"@_efac": 1}', "noise="),
    ],
)
def test_bad_samples(tmp_path, text, cause):
    (tmp_path / "s.txt").write_text(text.replace("@", NAME))
    message = refusal(make_psr(), noise_samples=tmp_path / "s.txt")
    assert cause in message and "s.txt" in message


def test_a_truncated_zipped_result(tmp_path):
    (tmp_path / "r.json.gz").write_bytes(gzip.compress(b'{"posterior": {}}' * 9)[:-9])
    assert "truncated" in refusal(make_psr(), noise_samples=tmp_path / "r.json.gz")


def test_the_options_reach_the_reader(tmp_path):
    bn.write_array(bn.read_array(make_psrs(), BASE), tmp_path / "data")
    (tmp_path / "d.txt").write_text("B1855+09 1.2 0.2\n")
    words = ["inspect", tmp_path / "data", "--exclude", "J0030+0451", "--to-mjd", 56000]
    words += ["--distances", tmp_path / "d.txt", "--noise-draws", 5]
    with pytest.raises(bn.InputError, match="needs --noise-samples"):
        data_options.read_data(build_parser().parse_args(map(str, words)))
    words += ["--noise-samples", SAVERS["csv"](tmp_path)]
    array = data_options.read_data(build_parser().parse_args(map(str, words)))
    assert (len(array), len(array.noise_draws), array.pulsars[0].distance) == (2, 5, (1.2, 0.2))
    assert array.start + array.span < 56000 * 86400


def test_ecorr_in_extra_columns_is_never_counted_twice(tmp_path):
    extra = {NAME: bn.BasisNoise("ecorr", np.ones((60, 1)), [1e-12])}
    samples = SAVERS["csv"](tmp_path)
    assert "cannot be laid over" in refusal(
        make_psr(), BASE, extra_noise=extra, noise_samples=samples
    )
    assert not bn.read_array(make_psr(), extra_noise=extra, without="ecorr").pulsars[0].noise.extra


def test_a_folder_of_pptas_chains_gives_each_pulsar_its_own_solar_wind(tmp_path):
    for density, name in enumerate([NAME, "J0030+0451", "J2322+2057"]):
        event = {"log10_Amp": [-6, -7], "t0": [55000, 55050], "log10_tau": [1, 2]}
        columns = {f"{name}_dmexp_1_{key}": x for key, x in event.items()}
        save_npy(tmp_path, {**columns, "n_earth": [density] * 2, "nmodel": [-0.2, 0.3]}, name)
    event = {"log10_Amp": -5, "t0": 55020, "log10_tau": 1}
    base = {NAME: {"expd-1.0_54900_55100": event, "n_earth": 9}}
    array = bn.read_array(make_psrs(), base, noise_samples=tmp_path)
    assert not array.warnings
    for first, second, _ in array.noise_draws:
        assert (first.delays, second.delays) == ((bn.SolarWind(1),), (bn.SolarWind(0),))
    # The sampled dip takes the place of the base model's, under another name.
    dips = sorted((dip for draw in array.noise_draws for dip in draw[1].dips), key=repr)
    assert [(dip.amplitude, dip.chromatic_index) for dip in dips] == [(1e-6, 1), (1e-7, 1)]


def test_weights_count_in_binary_files_too(tmp_path):
    path = save_feather(tmp_path, {**SAMPLES, "weights": 1.0 * (np.arange(200) == 100)})
    array = bn.read_array(make_psr(), BASE, noise_samples=path, noise_draws=3)
    assert amplitudes(array) == pytest.approx([-14] * 3)


def test_a_column_that_is_there_twice_and_agrees(tmp_path):
    (tmp_path / "s.csv").write_text(f"{NAME}_rn_log10_A,{NAME}_rn_log10_A\n-15,-15\n-14,-14\n")
    assert amplitudes(bn.read_array(make_psr(), BASE, noise_samples=tmp_path / "s.csv")) == [
        -15,
        -14,
    ]


def test_the_refusal_of_a_binary_chain_names_its_cause(tmp_path):
    path = save_npy(tmp_path)
    np.save(tmp_path / "run_pars.npy", list(SAMPLES)[:1])
    assert "names 1 parameters" in refusal(make_psr(), noise_samples=path)
    np.save(tmp_path / "run_pars.npy", np.array(list(SAMPLES), object))
    assert "pickled objects" in refusal(make_psr(), noise_samples=path)
    (tmp_path / "run_pars.npy").unlink()
    assert "run_pars.txt" in refusal(make_psr(), noise_samples=path)
    path = write_feather(tmp_path / "a.feather", make_psr())
    assert "timing data" in refusal(make_psr(), noise_samples=path)


def test_chains_that_are_named_after_their_pulsars(tmp_path):
    psrs = make_psrs()
    for place, psr in enumerate(psrs):
        (tmp_path / f"{psr.name}.nb.pars.txt").write_text(f"{psr.name}_B_efac\n")
        for chain, efac in {"1": place + 2, "2.5": 9}.items():
            (tmp_path / f"{psr.name}.nb.chain_{chain}.txt").write_text(f"{efac} 0 0 0 0\n" * 8)
    (draw, *_) = bn.read_array(psrs, noise_samples=tmp_path).noise_draws
    assert [model.white["B"].efac for model in draw] == [2, 3, 4]
    assert "hot chain" in refusal(psrs, noise_samples=tmp_path / f"{psr.name}.nb.chain_2.5.txt")
