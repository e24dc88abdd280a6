"""Noise states are made once, and come back the same from memory, a file or the cache."""

from dataclasses import replace

import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.model.model import Model
from bilby_nullstream.noise import noise_grid
from bilby_nullstream.noise.states import kept
from bilby_nullstream.signals.circular.signal import EARTH_TERM

ARRAY = replace(
    bn.simulate_array(4, toas=60, background=-14.3, seed=1),
    red_noise=bn.FreeRedNoise(modes=5),
    background=bn.FreeBackground(modes=4),
)


@pytest.fixture
def made(monkeypatch):
    cells, make = [], noise_grid.NoiseGrid._make_states

    def counted(grid, cell):
        cells.append(cell.key)
        return make(grid, cell)

    monkeypatch.setattr(noise_grid.NoiseGrid, "_make_states", counted)
    return cells


def grid_of(array):
    return Model(array, EARTH_TERM).marginalised(8).noise


@pytest.mark.parametrize("has_room", [True, False])
def test_states_that_leave_memory_come_back_the_same(made, monkeypatch, has_room):
    monkeypatch.setattr(kept, "_MOST_BYTES", 0)
    if not has_room:
        monkeypatch.setattr("tempfile.tempdir", "/no/such/folder")
    grid, overlaps = grid_of(ARRAY), np.full((1, 10), 1e7)

    def masses():
        return [grid.states(cell)[2].log_masses(np.zeros(1), overlaps) for cell in grid.cells]

    first, count = masses(), len(made)
    np.testing.assert_array_equal(masses(), first)
    assert (len(made) == count) == has_room


def test_a_later_grid_takes_its_cells_from_the_cache_unless_the_data_differ(made, monkeypatch):
    monkeypatch.setattr(noise_grid, "_LARGE", 0)
    first, count = grid_of(ARRAY), len(made)
    again = grid_of(ARRAY)
    assert again.cells == first.cells and len(made) == count
    np.testing.assert_array_equal(again.log_weights, first.log_weights)
    for other in [
        ARRAY.with_residuals([2 * pulsar.residuals for pulsar in ARRAY]),
        replace(ARRAY, red_noise=bn.FreeRedNoise(gamma=(2, 7), modes=5)),
        replace(ARRAY, background=bn.FreeBackground(modes=3)),
    ]:
        count = len(made)
        assert {cell.key for cell in grid_of(other).cells} <= set(made[count:])


def test_a_later_grid_takes_the_states_that_were_used_from_the_cache(monkeypatch):
    monkeypatch.setattr(noise_grid, "_LARGE", 0)
    array, overlaps = replace(ARRAY, red_noise=bn.FreeRedNoise(modes=6)), np.full((1, 12), 1e7)

    def masses(place):
        grid = grid_of(array)
        return grid.states(grid.cells[place])[2].log_masses(np.zeros(1), overlaps)

    first = masses(1)
    monkeypatch.setattr(np.linalg, "eigh", None)
    np.testing.assert_array_equal(masses(1), first)
    with pytest.raises(TypeError):
        masses(2)
