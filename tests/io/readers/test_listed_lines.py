"""The lines that SIR's profiles name, and the choice of lines from a long list."""

import numpy as np
import pytest
import torch

import torchinv
from tests.data.line_rows import kurucz_row
from torchinv import InputError, Line, load
from torchinv.data.lines import find_lines
from torchinv.experiments import Instrument, simulate
from torchinv.io import save

LIST = """7=FE 1 6336.8243 1.0 3.686 -0.856 5P 1.0- 5D 1.0 0.240 2.3660e-14
8=TI 1 6336.4000 2.0 1.443 -0.5   3F 2.0- 3G 3.0
9=FE 1 6337.1000 1.0 3.686 -3.0   5P 1.0- 5D 2.0
"""
#: Lines 7 and 8 of that list.
LINES = (
    Line("iron", 6336.8243, (1, 1), (2.5, 1.5), -0.856, "Fe I", 3.686, abo=(845, 0.24)),
    Line("ti", 6336.4, (2, 3), (2 / 3, 0.75), -0.5, "Ti I", 1.443, unsold_enhancement=2),
)
NAMES = ("fe6336_82", "ti6336_40")
OFFSETS = np.arange(-700, 501, 25)
WAVELENGTH = 6336.8243 + OFFSETS / 1000
PARAMETERS = torch.tensor([900, 50, 30, 0.3, 0.03, 9, 0.2, 0.2, 0.8])


def write_profile(folder, stokes):
    np.savetxt(folder / "spot.per", np.c_[np.full(OFFSETS.size, 7), OFFSETS, stokes.T], "%.7g")


@pytest.fixture
def folder(tmp_path):
    forward = torchinv.MilneEddington(WAVELENGTH, LINES, compile="never")
    write_profile(tmp_path, forward(PARAMETERS).numpy())
    (tmp_path / "atoms.dat").write_text(LIST)
    (tmp_path / "waves").write_text("A grid\n------\n7,8 : -700, 25, 500\n")
    return tmp_path


def lines_of(folder, **options):
    (window,) = load(folder / "spot.per", sigma=1e-3, **options).windows
    np.testing.assert_allclose(window.wavelength, WAVELENGTH, rtol=0, atol=1e-6)
    assert set(window.metadata["catalogue"]) == set(window.lines)
    return window.lines


def converted(folder, stokes):
    """The profile as an observation file, which must not need the list any more."""
    write_profile(folder, stokes)
    save(load(folder / "spot.per", sigma=1e-3), folder / "spot.h5")
    (folder / "atoms.dat").unlink()
    return load(folder / "spot.h5")


@pytest.mark.slow
def test_a_profile_is_fitted_with_the_lines_of_its_own_list(folder):
    stokes = torchinv.MilneEddington(WAVELENGTH, LINES, compile="never")(PARAMETERS).numpy()
    observation = converted(folder, np.random.default_rng(0).normal(stokes, 1e-3))
    result = torchinv.invert(observation, "pixelwise", compile="never")
    assert observation.windows[0].lines == NAMES and result.chi2 < 1.3
    assert result.model["field_strength"].item() == pytest.approx(900, abs=15)
    assert result.model["velocity"].item() == pytest.approx(0.3, abs=0.02)


@pytest.mark.slow
def test_lte_uses_the_atomic_data_of_a_profiles_list(folder):
    log_tau = np.linspace(1.2, -4, 53)
    forward = torchinv.LTE(WAVELENGTH, LINES, log_tau, compile="never")
    rows = forward.quiet_sun()
    rows[1:5] = PARAMETERS[:4, None]
    expected = forward(rows).numpy()
    maps = dict(zip(forward.rows, rows.numpy()[:, None, None], strict=True))
    model = torchinv.Atmosphere(maps, torchinv.Grid((1, 1)), log_tau=log_tau)
    observation = converted(folder, expected)
    found = torchinv.synthesize(model, observation, model={"physics": "lte"}, compile="never")
    np.testing.assert_allclose(found.windows[0].stokes[0, 0], expected, atol=1e-4)


def test_the_grid_decides_the_blends(folder):
    assert lines_of(folder) == NAMES
    assert lines_of(folder, lines=["fe6337_10", "fe6336_82"]) == ("fe6337_10", "fe6336_82")
    (folder / "other").write_text("7 : -700, 25, 500\n")
    with pytest.raises(InputError, match="name different blends"):
        lines_of(folder)
    assert lines_of(folder, wavelength=folder / "other") == NAMES[:1]
    (folder / "other").write_text("7,12 : -700, 25, 500\n")
    with pytest.raises(InputError, match="has no line 12"):
        lines_of(folder, wavelength=folder / "other")


def test_without_its_grid_a_profile_gets_the_blends_that_it_shows(folder, caplog):
    (folder / "atoms.dat").write_text(LIST.replace("6337.1", "6338.1"))
    (folder / "waves").write_text("7,9 : -700, 50, 500\n")
    assert lines_of(folder) == NAMES and "waves has other wavelengths" in caplog.text


def test_lists_that_differ_are_not_chosen_silently(folder, caplog):
    (folder / "copy").write_text(LIST)
    assert lines_of(folder) == NAMES and not caplog.text
    (folder / "copy").write_text(LIST.replace("-0.856", "-0.9"))
    with pytest.raises(InputError, match=r"Choose one with data\.catalogue"):
        lines_of(folder)
    for options in ({"catalogue": str(folder / "copy")}, {}):
        (window,) = load(folder / "spot.per", sigma=1e-3, **options).windows
        assert window.metadata["catalogue"]["fe6336_82"]["log_gf"] == -0.9
        (folder / "LINES").write_text((folder / "copy").read_text())
    assert "LINES is used" in caplog.text


def test_named_lines_overrule_a_list_of_other_data(folder):
    (window,) = load(folder / "spot.per", lines=["fe6173"]).windows
    assert window.lines == ("fe6173",) and "catalogue" not in window.metadata


def test_a_long_list_adds_no_line_by_itself(tmp_path):
    weak = (kurucz_row(w, -5, 24) for w in np.arange(6300.005, 6340, 0.05))
    (path := tmp_path / "gf0640").write_text(kurucz_row(6302.494, -0.97) + "".join(weak))

    def lines(centre, **options):
        forward = torchinv.MilneEddington(6302.494 + OFFSETS / 1e3, ["fe6302"], compile="never")
        stokes = forward(PARAMETERS)[None, None]
        (window,) = torchinv.from_arrays(
            stokes, centre + OFFSETS / 1e3, axes="yxsw", catalogue=str(path), **options
        ).windows
        return {k.name: k.log_gf for k in find_lines(window.lines, metadata=window.metadata)}

    assert lines(6302.494) == {"fe6301": -0.718, "fe6302": -0.97}
    with pytest.raises(InputError, match=r" lines, of which cr6320_0.*Name those to fit"):
        lines(6320.005)
    assert lines(6320.005, lines=["cr6320_00"]) == {"cr6320_00": -5}


def test_the_infrared_blends_are_offered_but_not_chosen(caplog):
    wavelength, names = np.arange(15644, 15655, 0.08), ["fe15645", "fe15647", "fe15648", "fe15653"]
    forward = torchinv.MilneEddington(wavelength, names, compile="never")
    stokes = forward(torch.tensor([100, 50, 30, 0, 0.12, 2, 0.2, 0.4, 0.6]))[None, None]
    with caplog.at_level("INFO", "torchinv"):
        (window,) = torchinv.from_arrays(stokes, wavelength, axes="yxsw").windows
    assert window.lines == ("fe15648", "fe15653") and "can add fe15645, fe15647" in caplog.text


def test_a_simulation_keeps_the_lines_of_its_catalogue(folder):
    grid, path = torchinv.Grid((4, 4), (0.2, 0.2)), str(folder / "atoms.dat")
    observation, _ = simulate([Instrument("a", grid, WAVELENGTH, NAMES, catalogue=path)], "quiet")
    (window,) = observation.windows
    assert find_lines(window.lines, metadata=window.metadata) == find_lines(NAMES, path)
    intensity = window.stokes[:, :, 0].mean((0, 1))
    assert intensity[np.isin(OFFSETS, (0, -425))].max() < 0.6 * intensity.max()
