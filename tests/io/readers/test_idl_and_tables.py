"""IDL's SAVE files, FITS tables, and arrays that hold their wavelengths beside the spectra."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from tests.io.idl_files import words, write_sav
from tests.io.known_scene import FE6302, WAVELENGTH, assert_recovered, spectra
from torchinv.data import InputError
from torchinv.io import from_arrays, load

STOKES = spectra()
PIXEL = STOKES[2, 3]
SEPARATE = dict(zip("IQUV", np.moveaxis(STOKES, 2, 0), strict=True))


def assert_read(path, expected=STOKES, components="IQUV", **options):
    window = load(path, normalize=False, **options).windows[0]
    np.testing.assert_allclose(window.wavelength, WAVELENGTH, atol=1e-6, rtol=0)
    np.testing.assert_allclose(window.stokes.squeeze(), expected.squeeze(), atol=1e-7)
    assert window.components == components


def with_row(stokes, wavelength=WAVELENGTH, last=False):
    row = np.broadcast_to(wavelength, stokes[..., :1, :].shape)
    return np.concatenate([stokes, row] if last else [row, stokes], -2)


@pytest.fixture
def image(tmp_path):
    def write(values):
        fits.writeto(tmp_path / "cube.fits", values, overwrite=True)
        return tmp_path / "cube.fits"

    return write


@pytest.fixture
def table(tmp_path):
    def write(units=None, **columns):
        Table(columns, units=units).write(tmp_path / "table.fits", overwrite=True)
        return tmp_path / "table.fits"

    return write


@pytest.mark.slow
def test_known_atmosphere_comes_back_from_globins_layout_and_from_idl(image, tmp_path):
    assert_recovered(load(image(with_row(STOKES, WAVELENGTH / 10).swapaxes(2, 3))))
    # In IDL this array is [nx, ny, nw, 4].
    cube = STOKES.transpose(2, 3, 0, 1)
    assert_recovered(load(write_sav(tmp_path / "a.sav", True, cube=cube, wav=WAVELENGTH)))


@given(
    ny=st.integers(1, 5),
    nx=st.integers(1, 6),
    places=st.lists(st.integers(0, 2), min_size=2, max_size=2),
    last=st.booleans(),
    step=st.sampled_from([1, -1]),
    origin=st.sampled_from([0, FE6302]),
)
def test_a_row_of_wavelengths_is_found_wherever_it_is(ny, nx, places, last, step, origin):
    axes = ["y", "x"]
    axes.insert(places[0], "s")
    axes.insert(places[1], "w")
    values = with_row(STOKES[:ny, :nx], WAVELENGTH - origin, last)[..., ::step]
    values = np.einsum(f"yxsw->{''.join(axes)}", values)
    window = from_arrays(values, normalize=False, lines="fe6302").windows[0]
    np.testing.assert_allclose(window.wavelength[::step], WAVELENGTH, atol=1e-6, rtol=0)
    np.testing.assert_array_equal(window.stokes[..., ::step], STOKES[:ny, :nx])


def test_one_profile_with_its_wavelengths_as_a_row_or_a_column(image):
    assert_read(image(with_row(PIXEL)), PIXEL)
    assert_read(image(with_row(PIXEL).T), PIXEL)
    assert_read(image(with_row(PIXEL[:1]).T), PIXEL[:1], "I")
    assert_read(image(with_row(PIXEL[[0, 3]])), PIXEL[[0, 3]], "IV", stokes="IV")


def test_given_wavelengths_replace_the_row_which_is_never_taken_for_a_pixel(image):
    assert_read(image(with_row(PIXEL, WAVELENGTH + 1)), PIXEL, wavelength=WAVELENGTH)
    indices = image(with_row(PIXEL, np.arange(21)))
    assert_read(indices, PIXEL, wavelength=WAVELENGTH)
    with pytest.raises(InputError, match="indices of the samples"):
        load(indices)


def test_blank_pixels_hide_no_row_and_feign_none(image):
    values, expected = with_row(STOKES), STOKES.copy()
    values[0, :3], expected[0, :3] = 0, np.nan
    assert_read(image(values), expected)
    padded = STOKES.copy()
    padded[1:] = 0
    assert_read(image(padded), np.where(padded[..., :1, :], padded, np.nan), wavelength=WAVELENGTH)
    five_pixels = STOKES[:, 0, 0]
    assert_read(image(five_pixels), five_pixels, "I", wavelength=WAVELENGTH)


def test_doubtful_rows_are_refused_with_a_remedy_that_works(image):
    shifts = 0.003 * np.arange(7)[:, None, None]
    path = image(with_row(STOKES, WAVELENGTH + shifts))
    with pytest.raises(InputError, match=r"differ between pixels.*data\.wavelength_shift"):
        load(path)
    assert_read(path, wavelength=WAVELENGTH)

    path = image(with_row(PIXEL, np.roll(WAVELENGTH, 5)))
    with pytest.raises(InputError, match=r"does not rise or fall.*data\.axes"):
        load(path, wavelength=WAVELENGTH)
    assert_read(path, PIXEL, wavelength=WAVELENGTH, axes="sw")

    two = np.stack([np.linspace(0.9, 1, 21), PIXEL[0]])
    with pytest.raises(InputError, match=r"several ways.*data\.axes=sw"):
        load(image(two), wavelength=WAVELENGTH)
    assert_read(image(two), two, "I", wavelength=WAVELENGTH, axes="yw")
    assert_read(image(two), PIXEL[0], "I", wavelength=WAVELENGTH, axes="sw")


def test_tables_with_a_row_for_each_wavelength_or_each_pixel(table):
    columns = {name: PIXEL["IQUV".index(name)] for name in "VQIU"}
    path = table({"Wavelength": "nm"}, **columns, Wavelength=WAVELENGTH / 10, flag=np.zeros(21))
    assert_read(path, PIXEL)
    assert_read(path, PIXEL[[0, 3]], "IV", stokes="IV")
    assert_read(table(wave=WAVELENGTH, flux=PIXEL[0]), PIXEL[0], "I")
    assert_read(table(wave=WAVELENGTH, stokes=PIXEL.T), PIXEL)
    assert_read(table(wave=WAVELENGTH[None], stokes=STOKES[None]))
    slit = {f"STOKES_{name}": values[:, 0] for name, values in SEPARATE.items()}
    assert_read(table(wave=np.tile(WAVELENGTH, (5, 1)), **slit), STOKES[:, 0])


def test_a_table_gives_the_wavelengths_of_an_image(table, image, tmp_path):
    assert_read(image(STOKES), wavelength=table(wavelength=WAVELENGTH, weight=np.ones(21)))
    hdus = [fits.PrimaryHDU(STOKES), fits.BinTableHDU(Table({"LAMBDA": WAVELENGTH}))]
    fits.HDUList(hdus).writeto(tmp_path / "both.fits")
    assert_read(tmp_path / "both.fits")


def test_doubtful_tables_are_refused(table):
    path = table(wave=WAVELENGTH, flux=PIXEL[0], error=PIXEL[1])
    with pytest.raises(InputError, match=r"1/flux, 1/error\. Choose with data\.dataset"):
        load(path)
    assert_read(path, PIXEL[0], "I", dataset="1/flux")
    long = {name: values.ravel() for name, values in SEPARATE.items()}
    with pytest.raises(InputError, match="its wavelengths repeat"):
        load(table(wave=np.tile(WAVELENGTH, 35), **long))


@pytest.mark.parametrize("compress", [False, True])
def test_idl_arrays_and_structures(tmp_path, compress):
    def save(**variables):
        return write_sav(tmp_path / "a.sav", compress, **variables)

    assert_read(save(note="text", count=np.int32(3), obs=STOKES, ll=WAVELENGTH))
    assert_read(tmp_path)
    separate = {f"s{name}": values.transpose(2, 0, 1) for name, values in SEPARATE.items()}
    assert_read(save(wav=WAVELENGTH, **separate))
    assert_read(tmp_path / "a.sav", axes="wyx")
    scan = {"date": "today", "cube": {"stokes": STOKES, "lambda": WAVELENGTH}}
    other = {"stokes": STOKES[::-1], "lambda": WAVELENGTH + 1}
    path = save(scan=scan, other=other)
    with pytest.raises(InputError, match="several cubes: scan/cube/stokes, other/stokes"):
        load(path)
    for dataset in ("SCAN.CUBE.STOKES", "scan/cube/stokes", "scan"):
        assert_read(path, dataset=dataset)
    pixels = [{"wave": WAVELENGTH, "profile": {"iquv": stokes}} for stokes in STOKES[:, 0]]
    assert_read(save(slit=pixels), STOKES[:, 0])


def test_idl_axes_are_reversed(tmp_path):
    path = write_sav(tmp_path / "a.sav", cube=STOKES.transpose(2, 3, 0, 1))
    assert words(7, 5, 21, 4) in path.read_bytes()  # [nx, ny, nw, 4], as IDL's HELP prints it
    scale = write_sav(tmp_path / "w.sav", spect_pos=WAVELENGTH)
    assert_read(path, wavelength=scale, axes="swyx")
    with pytest.raises(InputError, match=r"but swyx does.*reverse of the order in IDL"):
        load(path, wavelength=scale, axes="xyws")
    packed = tmp_path / "a.sav.gz"
    packed.write_bytes(gzip.compress(path.read_bytes()))
    assert_read(packed, wavelength=scale)


def test_idl_calibration_files_do_not_count_beside_other_data(image, tmp_path):
    image(with_row(STOKES))
    write_sav(tmp_path / "flat.sav", gain=STOKES)
    assert_read(tmp_path)


def test_damaged_idl_files_give_one_message(tmp_path):
    path = write_sav(tmp_path / "a.sav", stokes=PIXEL, wav=WAVELENGTH)
    whole = path.read_bytes()
    for damaged, cause in (
        (whole[:200], "is truncated"),
        (whole[:8] + words(4) + whole[12:], "record at byte 4 is damaged"),
        (whole[:4] + words(99) + whole[8:], "not a readable IDL SAVE file"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=rf"a\.sav: .*{cause}"):
            load(path)
