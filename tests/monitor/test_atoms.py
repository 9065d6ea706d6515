import numpy as np
import pytest

from d4l_net.errors import D4LError
from d4l_net.monitor.atoms import tile_atoms


def test_signed_atoms_have_zero_at_mid_grey():
    picture = tile_atoms(np.array([[-2.0, 2.0], [0.0, 0.0], [0.0, 0.1]]), (1, 2))
    assert picture.dtype == np.uint8 and picture.shape == (5, 7)
    assert picture[1].tolist() == [255, 0, 255, 255, 128, 128, 255]
    assert picture[3].tolist() == [255, 128, 255, 255, 255, 255, 255]


def test_colour_atoms_keep_their_channels():
    red_then_blue = np.array([[3.0, 0, 0, 0, 0, 3.0]])
    assert tile_atoms(red_then_blue, (1, 2, 3))[1, 1:3].tolist() == [[255, 0, 0], [0, 0, 255]]


def test_a_wrong_shape_is_refused():
    with pytest.raises(D4LError, match="not patches of shape"):
        tile_atoms(np.ones((2, 5)), (2, 2))
