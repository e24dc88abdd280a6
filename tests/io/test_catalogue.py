import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck18
from astropy.table import Column, MaskedColumn, Table

import bilby_nullstream as bn

CLEAN = """name,RA (deg),Dec (deg),distance (Mpc),M_K
NGC 4594,189.998,-11.623,14.63,-25.88
NGC 1316,50.674,-37.208,19.76,-25.9
"""


def read(folder, text):
    (folder / "list.txt").write_text(text)
    return bn.read_catalogue(folder / "list.txt")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        "Galaxy\tRAJ2000\tDEJ2000\tD [kpc]\tKmag\n"
        "NGC 4594\t12:39:59.52\t-11:37:22.8\t14630\t4.946\n"
        "NGC 1316\t03:22:41.76\t-37:12:28.8\t19760\t5.579",
    ],
)
def test_a_catalogue_reads_the_same_however_it_is_saved(tmp_path, text):
    (tmp_path / "list.txt").write_text(text)
    catalogue = bn.read_catalogue(tmp_path)
    assert list(catalogue.names) == ["NGC 4594", "NGC 1316"]
    assert np.allclose(
        np.degrees([catalogue.ra, catalogue.dec]), [[189.998, 50.674], [-11.623, -37.208]]
    )
    assert np.allclose(
        [catalogue.distance, catalogue.k_magnitude], [[14.63, 19.76], [-25.88, -25.9]], atol=1e-3
    )


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_astropys_tables_are_read_with_their_units(tmp_path, suffix):
    columns = {
        "id": [7, 8],
        "ra": [1.0, 2.0],
        "dec": [0.5, -0.5],
        "z": [1.0, np.nan],
        "log_MBH": [9.0, 8],
    }
    Table(columns, units={"ra": "rad", "dec": "rad"}).write(path := tmp_path / f"list.{suffix}")
    catalogue = bn.read_catalogue(path)
    assert list(catalogue.names) == ["7", "8"] and np.allclose(catalogue.ra, [1, 2])
    assert np.allclose(catalogue.distance, [6791.3, np.nan], rtol=1e-3, equal_nan=True)
    assert np.allclose(catalogue.black_hole_mass, [1e9, 1e8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("14.63", "-14"), "line 2.*not a galaxy's distance"),
        (CLEAN.replace("M_K", "MBH").replace("-25.", "9."), "log_MBH"),
        (CLEAN.replace("Dec (deg)", "b"), "no column named dec"),
        ("189.998 -11.623\n50.674 -37.208\n", "no header"),
    ],
)
def test_a_doubtful_catalogue_is_refused(tmp_path, text, message):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(bn.InputError, match=message):
        bn.read_catalogue(tmp_path / "list.txt")


def test_the_2mass_list_needs_no_header(data_folder):
    catalogue = bn.read_catalogue(data_folder / "galaxies")
    assert len(catalogue) == 5110 and catalogue.names[4] == "NGC4486"
    assert np.degrees([catalogue.ra[4], catalogue.dec[4]]) == pytest.approx([187.706, 12.391])
    assert (catalogue.distance[4], catalogue.k_magnitude[4]) == (20.78, -25.78)


def test_the_50_mpc_catalogue_has_distances_and_stellar_masses(data_folder):
    catalogue = bn.read_catalogue(data_folder / "galaxies_50mpc")
    table = Table.read(data_folder / "galaxies_50mpc/catalog_short.fits").filled(np.nan)
    known = np.isfinite(table["bestdist"])
    assert len(catalogue) == 15_424 and np.allclose(np.degrees(catalogue.ra), table["ra"])
    assert np.array_equal(catalogue.distance[known], table["bestdist"][known])
    assert np.allclose(np.log10(catalogue.stellar_mass), table["logmass"], equal_nan=True)
    assert "'logmass' is taken to be the stellar mass" in " ".join(catalogue.notes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("style", ["votable", "ascii.mrt", "ascii.ipac", "fits", "gzip"])
def test_archives_formats_are_known_by_their_content(tmp_path, style):
    columns = {"Name": ["Gal A", "B"], "RAdeg": [188.5, 40.125], "DEdeg": [12.25, -5.5]}
    table = Table(columns | {"Dist": [48_900.0, 89_600] * u.kpc})
    table["logMBH"] = MaskedColumn([9.1, 8.7], mask=[False, True])
    table.write(path := tmp_path / "table", format=style.replace("gzip", "fits"))
    whole = gzip.compress(path.read_bytes()) if style == "gzip" else path.read_bytes()
    path.write_bytes(whole)
    catalogue = bn.read_catalogue(path)
    assert list(catalogue.names) == ["Gal A", "B"] and catalogue.notes == ()
    assert np.allclose(
        [np.degrees(catalogue.dec), catalogue.distance], [[12.25, -5.5], [48.9, 89.6]]
    )
    assert np.allclose(catalogue.black_hole_mass, [10**9.1, np.nan], equal_nan=True)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(bn.InputError, match="table: "):
        bn.read_catalogue(path)


def test_a_journals_table_with_split_angles_and_logarithmic_units(tmp_path):
    rule = "-" * 80
    catalogue = read(
        tmp_path,
        f"""Title: Hosts
Byte-by-byte Description of file: table.dat
{rule}
   Bytes Format Units  Label  Explanations
{rule}
   1-  2 I2     h      RAh    Hour
   4-  5 I2     min    RAm    Minute
   7- 10 F4.1   s      RAs    Second
      12 A1     ---    DE-    Sign
  13- 14 I2     deg    DEd    Degree
  16- 17 I2     arcmin DEm    Arcminute
  19- 22 F4.1   [Msun] MBH    ? Mass
{rule}
12 30 00.0 -00 30  9.0
02 00 36.0 +10 15
""",
    )
    assert np.allclose(np.degrees([catalogue.ra, catalogue.dec]), [[187.5, 30.15], [-0.5, 10.25]])
    assert np.allclose(catalogue.black_hole_mass, [1e9, np.nan], equal_nan=True)


def test_a_votable_that_links_to_its_rows_is_not_followed(tmp_path):
    rows = tmp_path / "rows.bin"
    text = f'<VOTABLE><TABLE><DATA><BINARY><STREAM href="{rows.as_uri()}"/></BINARY></DATA>'
    with pytest.raises(bn.InputError, match="only links to its rows"):
        read(tmp_path, text + "</TABLE></VOTABLE>")


def test_a_redshift_survey_as_vizier_saves_it(tmp_path):
    catalogue = read(
        tmp_path,
        "_RAJ2000\t_DEJ2000\tID\tRAJ2000\tDEJ2000\tKcmag\tKtmag\tcz\n"
        'deg\tdeg\t \t"h:m:s"\t"d:m:s"\tmag\tmag\tkm/s\n---\t---\t---\t---\t---\t---\t---\t---\n'
        "188.5\t+12.25\t12340000+1215000\t12 34 00\t+12 15 00\t8.20\t8.10\t3300\n"
        "040.125\t-05.5\t02403000-0530000\t02 40 30\t-05 30 00\t9.30\t\t6000\n",
    )
    assert np.allclose(np.degrees(catalogue.ra), [188.5, 40.125])
    assert catalogue.distance == pytest.approx([49.2, 90.0], abs=0.1)
    assert catalogue.k_magnitude == pytest.approx([8.1 - 33.46, 9.3 - 34.77], abs=0.01)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("log10_dist", "2"), ("log(D) [kpc]", "5"), ("distmod", "35"), ("v (km/s)", "6653")],
)
def test_other_ways_to_give_a_distance(tmp_path, heading, cell):
    catalogue = read(tmp_path, f"ra,dec,{heading}\n100,3,{cell}\n")
    assert catalogue.distance[0] == pytest.approx(100, rel=2e-3)


@pytest.mark.parametrize("heading", ["V", "z (mag)"])
def test_a_magnitude_is_no_velocity_or_redshift(tmp_path, heading):
    assert np.isnan(read(tmp_path, f"ra,dec,{heading}\n100,3,12.5\n").distance[0])


@pytest.mark.parametrize(
    ("heading", "good", "mark", "field"),
    [
        ("Kmag", "8.4", "0", "k_magnitude"),
        ("Kmag", "8.4", "99.99", "k_magnitude"),
        ("M_K", "-25", "-99", "k_magnitude"),
        ("log_MBH", "9", "0", "black_hole_mass"),
        ("M* (Msun)", "1e11", "-1", "stellar_mass"),
    ],
)
def test_a_mark_for_an_unknown_value_is_no_value(tmp_path, heading, good, mark, field):
    text = f"ra,dec,dist (Mpc),{heading}\n195,27,99,{good}\n187,12,50,{mark}\n18,12,-99,\n"
    catalogue = read(tmp_path, text)
    assert list(np.isnan(getattr(catalogue, field))) == [False, True, True]
    assert np.array_equal(catalogue.distance, [99, 50, np.nan], equal_nan=True)
    assert f"{mark} in column {heading!r} was taken for an unknown" in " ".join(catalogue.notes)


def test_a_row_that_looks_like_a_comment_is_not_lost_in_silence(tmp_path):
    text = "name,ra,dec\n#1 gal,195.0,27.9\nGal #3,194.9,27.9\n# in 2020, seen twice\nNA,12,13\n"
    catalogue = read(tmp_path, text)
    assert list(catalogue.names) == ["Gal #3", "NA"]
    assert catalogue.notes[0].endswith("comment's mark were skipped, on line 2")
    assert len(read(tmp_path, text.replace("#1 gal", '"#1 gal"'))) == 3


def test_a_quoted_cell_may_hold_several_lines(tmp_path):
    catalogue = read(tmp_path, 'name,ra,dec\n"x\n\n#y z",100,3\nB,101,3\n')
    assert list(catalogue.names) == ["x\n\n#y z", "B"] and not catalogue.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('ra,dec,name\n100,3,"a\n101,4,b\n102,5,c\n', "line 2 opens a quotation mark"),
        ('ra,dec,name\n100,3,a\n101,4,"\n102,5,"\n', "line 3 opens a quotation mark"),
        ("RAdeg,RAJ2000,dec\n100,06:50:00,3\n", "could be the ra, and differ"),
        ("RA (deg),dec\n06:40:00,3\n", "looks like hours, but the header says deg"),
        (f"ra,dec,name\n100,3,{'x' * 300}\n", "too long for a name"),
    ],
)
def test_a_refusal_names_the_true_cause(tmp_path, text, message):
    with pytest.raises(bn.InputError, match=message):
        read(tmp_path, text)


def test_a_catalogue_takes_quantities():
    catalogue = bn.Catalogue([90] * u.deg, [0] * u.deg, distance=[1] * u.Gpc)
    assert np.allclose([catalogue.ra, catalogue.distance], [[np.pi / 2], [1000]])


SDSS = """objid,ra,dec,u,g,r,i,z,redshift,Period (days)
123,40.1,-5.5,16.9,15.1,14.3,13.9,13.6,0.031,1500
124,188.5,12.25,17.9,16.1,15.3,14.9,14.6,0.052,1800
"""


@pytest.mark.parametrize("text", [SDSS, SDSS.replace("redshift", "z")])
def test_the_z_band_is_no_redshift(tmp_path, text):
    assert read(tmp_path, text).distance == pytest.approx(
        Planck18.luminosity_distance([0.031, 0.052]).value, rel=1e-4
    )
    quasars = text.replace("0.031", "0.31").replace("0.052", "1.52")
    (tmp_path / "list.txt").write_text(quasars)
    targets = bn.read_targets(tmp_path / "list.txt", frequency_of="orbit")
    assert [one.redshift for one in targets] == [0.31, 1.52]
    assert "'z' may be a magnitude" in " ".join(targets.notes)


@pytest.mark.parametrize(
    "heading",
    [
        *("M* (1e10 Msun)", "Mstar [10^10 M_sun]", "M* (×10¹⁰ M☉)", "Mstar/1e10 Msun"),
        *("Mstar (10**10 solMass)", "M* [10+10Msun]", "M* (1e10) [Msun]", "M* (1.98841e40 kg)"),
        "M_* (10^{10} Msun)",
    ],
)
def test_a_unit_with_a_scale(tmp_path, heading):
    catalogue = read(tmp_path, f"ra,dec,{heading}\n40.1,-5.5,12.0\n188.5,12.25,8.4\n")
    assert catalogue.stellar_mass == pytest.approx([1.2e11, 8.4e10], rel=1e-5)


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("M*", "12.0", r"has a scale, as in 'Mstar \(1e10 Msun\)'"),
        ("MBH", "6500", "has a scale"),
        ("z", "17", "redshift outside"),
        ("z,redshift", "0.1,0.2", "both 'z' and 'redshift'"),
        ("K,Kmag,dist", "8,11,50", "both 'K' and 'Kmag'"),
        ("z (x1000)", "3", "says 'x1000'"),
        ("Kmag (nJy)", "8", "says 'nJy'"),
        ("dist (Mpc/h)", "30", "convert its values"),
        ("dist (Mpc) (comoving)", "30", "'Mpc comoving'"),
        ("dist,z", "0.44,0.1", "typically 0.00095 times"),
        ("dist,distmod", "10,35", "typically 0.1 times"),
    ],
)
def test_no_word_of_a_heading_is_dropped(tmp_path, columns, cells, message):
    with pytest.raises(bn.InputError, match=message):
        read(tmp_path, f"ra,dec,{columns}\n100,3,{cells}\n")


def test_words_in_brackets_are_used(tmp_path):
    header = '"RA (deg, J2000)",Dec (decimal degrees),z (helio),z (CMB),M_K (AB),period (rest) [yr]'
    catalogue = read(tmp_path, f"{header}\n10,3,0.49,0.5,-23.15,2\n")
    (target,) = bn.read_targets(tmp_path / "list.txt", frequency_of="wave")
    assert catalogue.k_magnitude == pytest.approx([-25]) and target.redshift == 0.5
    assert target.frequency == pytest.approx(1 / (3 * 365.25 * 86400))


ASTROPYS = (
    *("fits", "votable", "hdf5", "parquet", "ascii.ecsv", "ascii.mrt", "ascii.ipac", "ascii.latex"),
    *("ascii.aastex", "ascii.html", "ascii.rdb", "ascii.rst", "ascii.tab", "ascii.basic"),
    *("ascii.fixed_width", "ascii.fixed_width_two_line", "ascii.commented_header"),
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("style", ASTROPYS)
def test_what_astropy_writes_is_read(tmp_path, style):
    columns = {"Name": ["Gal A", "B"], "RAdeg": [188.5, 40.125], "DEdeg": [12.25, -5.5]}
    keeps_units = ASTROPYS.index(style) <= ASTROPYS.index("ascii.aastex")
    columns["Mstar"] = [3.4, 12] * u.Unit(1e10 * u.solMass) if keeps_units else [3.4e10, 12e10]
    options = {"path": "galaxies", "serialize_meta": True} if style == "hdf5" else {}
    Table(columns).write(path := tmp_path / "table", format=style, **options)
    for _ in ("as it is", "compressed")[: 1 + style.startswith("ascii")]:
        catalogue = bn.read_catalogue(path)
        assert list(catalogue.names) == ["Gal A", "B"] and not catalogue.notes
        assert np.allclose(
            np.degrees([catalogue.ra, catalogue.dec]), [[188.5, 40.125], [12.25, -5.5]]
        )
        assert catalogue.stellar_mass == pytest.approx([3.4e10, 12e10])
        path.write_bytes(gzip.compress(path.read_bytes()))


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_a_files_own_frame_and_descriptions_count(tmp_path, suffix):
    def saved(frame, description="Distance", **options):
        table = Table({"at": SkyCoord([10.0], [5.0], unit="deg", frame=frame, **options)})
        table["dist"] = Column([30.0], unit="Mpc", description=description)
        table.write(path := tmp_path / f"table.{suffix}", overwrite=True)
        return bn.read_catalogue(path)

    for frame in ("icrs", "fk5"):
        assert np.degrees(saved(frame).ra) == pytest.approx([10])
    with pytest.raises(bn.InputError, match=r"fk4.*convert the positions"):
        saved("fk4")
    with pytest.raises(bn.InputError, match="J1975"):
        saved("fk5", equinox="J1975")
    with pytest.raises(bn.InputError, match="comoving"):
        saved("icrs", "Comoving distance")


def test_glade_plus_needs_no_header(tmp_path):
    def line(**cells):
        return " ".join(cells.get(f"at{place}", "null") for place in range(1, 41)) + "\n"

    bare = line(at1="7", at8="Q", at9="40.1", at10="-5.5", at29="0.031")
    cells = {"at1": "1", "at4": "NGC4486", "at8": "G", "at9": "187.7", "at10": "12.39"}
    cells |= {"at19": "5.8", "at28": "0.0043", "at29": "0.0054", "at33": "16.5", "at36": "34.0"}
    catalogue = read(tmp_path, bare + 2 * line(**cells))
    assert list(catalogue.names) == ["7", "NGC4486", "NGC4486"]
    assert catalogue.distance == pytest.approx([140.5, 16.5, 16.5], abs=0.1)
    assert (catalogue.stellar_mass[1], catalogue.k_magnitude[1]) == pytest.approx(
        (3.4e11, -25.287), 1e-4
    )
