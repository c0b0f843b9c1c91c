import sys

import numpy as np
import pytest

from tests.io.archive_files import write_visp
from tests.io.known_scene import assert_placed, assert_recovered
from torchinv.data import InputError
from torchinv.io import load


@pytest.mark.parametrize("dispersion_last", [False, True])
def test_known_atmosphere_comes_back(tmp_path, dispersion_last):
    pytest.importorskip("dkist")
    write_visp(tmp_path / "set", dispersion_last, missing=[3])
    observation = load(tmp_path / "set")
    window = observation.windows[0]
    assert_placed(window.grid, (4, 6), (-419.7, 160.12))
    assert window.metadata["time"] == [3 * j for j in range(7)]
    assert window.metadata["time_origin"] == "2022-10-24T19:00:00"
    assert_recovered(observation, empty=np.s_[:, 3])


def test_the_coordinates_of_a_real_data_set(tmp_path):
    """The dkist package ships a real index without its frames."""
    dkist = pytest.importorskip("dkist")
    from dkist.data.test import rootdir

    from torchinv.io.readers import visp
    from torchinv.io.sniffing import unpacked

    with unpacked(rootdir / "croppable_visp.asdf.gz") as path:
        wcs = dkist.load_dataset(path).wcs
    draft = visp.Draft(
        np.zeros((1, 1, 1, 4, 976)), np.zeros(0), (2555, 688), *[slice(0, 1)] * 3, series=False
    )
    visp._read_coordinates(draft, wcs, "sxwy")
    assert draft.world["date"].startswith("202")
    np.testing.assert_allclose(draft.wavelength[0], 6302.4248, atol=1e-3)
    for i, j in ((0, 0), (2554, 0), (1200, 687)):
        lon, _, lat, *_ = wcs.pixel_to_world_values(i, 0, j, 0)
        pixel = i, 687 - j if draft.mirrored else j
        assert_placed(draft.grid, pixel, (lon - 1296000, lat), atol=0.5)


def test_a_single_frame_asks_for_the_index(shared_data):
    with pytest.raises(InputError, match=r"\.asdf"):
        load(shared_data / "formats" / "visp_frame.fits")


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    (tmp_path / "a.asdf").write_text("#ASDF 1.0.0\n")
    monkeypatch.setitem(sys.modules, "dkist", None)
    with pytest.raises(InputError, match=r"torchinv\[dkist\]"):
        load(tmp_path)
