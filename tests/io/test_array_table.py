import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bilby_nullstream as bn
from bilby_nullstream.io.tables.array_table import is_array_table, read_pulsar_table
from bilby_nullstream.physics.constants import YEAR

# RA and Dec in degrees, rms in seconds, span in years, TOAs.
EXPECTED = [
    (7.5, 4.85, 1.9e-6, 10, 260),
    (69.25, -47.25, 3e-7, 15, 390),
    (294.75, -0.5, 1e-7, 5, 130),
]
SAVED = {
    "authors": "#RA(h) \tRA(m)\tDEC(d)\tDEC(am)\trms(mus) T(yrs)\tN_TOAs\n"
    "00\t30\t04\t51\t1.9\t10\t260\n04\t37\t-47\t15\t0.3\t15\t390\n19\t39\t-00\t30\t0.1\t5\t130\n",
    "no header": "0 30 4 51 1.9 10 260\n4 37 -47 15 0.3 15 390\n19 39 -00 30 0.1 5 130\n",
    "commas": "NTOA,Span [yr],RMS (ns),DEC,RA\n"
    "260,10,1900,4.85,7.5\n390,15,300,-47.25,69.25\n130,5,100,-0.5,294.75\n",
    "semicolons": "\ufeffPulsar;RAJ;DECJ;rms (µs);Tobs (yr);TOAs\r\n"
    "A;00:30:00;+04:51:00;1,9;10;260\r\n"
    "B;04:37:00;-47:15:00;0,3;15;390\r\nC;19:39:00;-00:30:00;0,1;5;130\r\n",
    "cadence": "ra_deg dec_deg sigma_s span_days cadence_days\n7.5 4.85 1.9e-6 3652.5 14.05\n"
    "69.25 -47.25 3e-7 5478.75 14.05\n294.75 -0.5 1e-7 1826.25 14.05\n",
    "rate": "RA (h)\tDec (deg)\trms\tspan\tcadence (per year)\n0.5\t4.85\t1.9\t10\t26\n"
    "4.616666667\t-47.25\t0.3\t15\t26\n19.65\t-0.5\t0.1\t5\t26\n",
}
HEADER = "name,ra (deg),dec,rms (ns),span (yr),toas"


def saved(tmp_path, text):
    path = tmp_path / "pulsars.txt"
    path.write_bytes(text.encode())
    return path


def numbers(pulsars):
    return [(*np.degrees([p.ra, p.dec]), p.rms, p.span / YEAR, p.toas) for p in pulsars]


@pytest.mark.parametrize("layout", SAVED)
def test_each_layout_gives_the_same_pulsars(tmp_path, layout):
    path = saved(tmp_path, SAVED[layout])
    assert is_array_table(path)
    table = read_pulsar_table(path)
    np.testing.assert_allclose(numbers(table.pulsars), EXPECTED, rtol=1e-8)
    assert bool(table.notes) == (layout in ("no header", "rate"))


@given(st.permutations(range(5)), st.sampled_from(",;\t "), st.sampled_from([str.upper, str.lower]))
def test_columns_come_in_any_order_and_case(tmp_path_factory, order, separator, case):
    rows = [["RA(deg)", "Dec(deg)", "rms(s)", "span(yr)", "N_TOAs"], *EXPECTED]
    text = "\n".join(separator.join(case(str(row[place])) for place in order) for row in rows)
    table = read_pulsar_table(saved(tmp_path_factory.mktemp("table"), text))
    np.testing.assert_allclose(numbers(table.pulsars), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra (deg),dec,rms,span,toas\n30,4,100,10,200", "'rms' has no unit"),
        ("ra (deg),dec,rms (ns),span,toas\n30,4,100,3650,200", "'span' has no unit"),
        ("ra (deg),dec,rms (ns),span (yr)\n30,4,100,10", "TOAs or cadence"),
        ("30 4 100 10 200", "has no header"),
        (f"{HEADER}\nA,30,4,-1,10,200", "line 2.*not positive"),
        (f"{HEADER}\nA,30,4,100,10,20.5", "line 2.*whole number"),
        (f"{HEADER}\nA,30,4,100,10,1e30", "line 2.*must give 2 to"),
        (f"{HEADER}\nA,30,4,100,3650,200", "line 2.*span in years"),
        (f"{HEADER}\nJ1857+0943,284,9,100,10,200\nB1855+09,284,9,100,10,200", "same pulsar"),
        (f"{HEADER},gamma\nA,30,4,100,10,200,3", "both the columns"),
        (f"{HEADER},log10_A,gamma\nA,30,4,100,10,200,-14,-3", "is negative"),
        (f"{HEADER},log10_A,gamma\nA,30,4,100,10,200,1e-14,3", "line 2.*log10"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(bn.InputError, match=f"pulsars.txt: .*{message}"):
        read_pulsar_table(saved(tmp_path, text))


def test_red_noise_is_read_and_other_columns_are_reported(tmp_path):
    text = f"{HEADER},log10_A,gamma,DM\nA,30,4,100,10,200,-14,3,7\nB,60,4,100,5,101,,,8"
    array = bn.read_array_table(saved(tmp_path, text), average=True, background=-15)
    assert [p.noise.power_laws for p in array] == [(bn.PowerLaw(-14, 3),), ()]
    assert [len(p.toas) for p in array] == [151, 151]
    assert array.span / YEAR == pytest.approx(7.5 * 150 / 151)
    assert array.background == bn.Background(-15)
    assert "not used: DM" in array.notes[0]


@pytest.mark.parametrize("text", ["mjd,residual (us),error (us)\n53000,1,1", "53000 1e-6 1e-6"])
def test_residuals_are_not_taken_for_pulsars(tmp_path, text):
    assert not is_array_table(saved(tmp_path, text))


def test_the_authors_table(data_folder):
    pulsars = read_pulsar_table(data_folder / "arrays_dr1" / "EPTA_pulsars.txt").pulsars
    assert len(pulsars) == 42
    np.testing.assert_allclose(numbers(pulsars)[1], (8.5, -5 - 34 / 60, 4e-6, 13.5, 276))


def test_hasasias_arguments_as_a_table(tmp_path):
    rows = "1.0,0.5,20,1e-7,10,1e-14,-0.5\n4.0,2.5,26,3e-7,5,0,0\n"
    (path := tmp_path / "a.csv").write_text(f"phi,theta,cad,sigma,timespan,A_rn,alpha\n{rows}")
    first, second = bn.read_array_table(path)
    assert (first.ra, first.dec, second.dec) == pytest.approx((1, np.pi / 2 - 0.5, np.pi / 2 - 2.5))
    assert (len(first.toas), len(second.toas), first.errors[0]) == (200, 130, 1e-7)
    (law,) = first.noise.power_laws
    assert (law.log10_amplitude, law.gamma) == (-14, 4) and not second.noise.power_laws
    path.write_text(path.read_text().replace("cad", "cadence"))
    with pytest.raises(bn.InputError, match="could be in days, or in TOAs a year"):
        bn.read_array_table(path)


def test_toas_a_year_are_no_total(tmp_path):
    (path := tmp_path / "a.csv").write_text("ra,dec,rms (ns),span (yr),TOAs/yr\n100,3,50,10,20\n")
    assert len(bn.read_array_table(path).pulsars[0].toas) == 200
