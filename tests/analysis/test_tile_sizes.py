"""Tiles shrink to fit the memory budget, and the analysis stays the same."""

import numpy as np
import pytest
from windowed import DATASET, ROWS

from jaxda.analysis import plan, tiling
from jaxda.io import analyse_dataset


@pytest.mark.parametrize("stride", [1, 3])
def test_small_tiles_give_the_same_analysis(stride, monkeypatch):
    options = {"filter": "ldenkf", "radius": 600.0, "stride": stride}
    usual = analyse_dataset(DATASET, ROWS, **options).ensemble
    monkeypatch.setattr(plan, "TILE_SIZES", (16,))
    np.testing.assert_allclose(analyse_dataset(DATASET, ROWS, **options).ensemble.t, usual.t)


@pytest.mark.parametrize("stride", [2, 7, 40, 400])
@pytest.mark.parametrize("tile_size", tiling.TILE_SIZES)
def test_any_stride_interpolates_between_its_nodes_in_a_bounded_tile(stride, tile_size):
    assert tiling.places_in_tile(stride, tile_size) <= tile_size
    for side in tiling._sides(slice(0, 101), 101, stride, tiling.side_of(stride, tile_size)):
        assert ((side.nodes % stride == 0) | (side.nodes == 100)).all()
        assert (side.blend >= 0).all()
        np.testing.assert_allclose(side.blend @ side.nodes, side.indices)
