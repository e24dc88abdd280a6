"""A BinaryPriorDict reads its file as the command line does."""

import pytest

import bilby_nullstream as bn


def test_a_line_of_spaces_is_no_prior_and_degrees_are_refused(tmp_path):
    (path := tmp_path / "a.prior").write_text("ra = Uniform(0, 6)\n   \nmine = 2\n", "utf-16")
    assert list(bn.BinaryPriorDict(path)) == ["ra", "mine"]
    path.write_text("ra = Uniform(0, 360)\n")
    with pytest.raises(bn.InputError, match="line 1: ra is in radians"):
        bn.BinaryPriorDict(path)
