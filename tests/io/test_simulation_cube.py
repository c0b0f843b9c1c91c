"""`from_simulation`, against closed forms, plain quadrature and another code's MURaM spectra."""

import h5py
import numpy as np
import pytest
from astropy import units as u
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

import torchinv
from scripts.benchmarks import simulation as benchmark
from torchinv import InputError, from_simulation
from torchinv.data.lines import find_lines
from torchinv.io import simulation_cube
from torchinv.models.lte.continuum import extinction
from torchinv.models.lte.equation_of_state import GasState, elements

HEIGHT = np.arange(-400.0, 1000, 32)


def temperature_at(z, surface=0.0):
    """A granule: 4500 K above, and a step of 5000 K that is two or three cells wide."""
    return 7000 - 2500 * np.tanh((z - surface) / 45) + 1500 / (1 + np.exp(z / 150))


def pressure_at(z):
    return 1.6e5 * np.exp(-z / 140)


def box(z=HEIGHT, shape=(3, 4), **changes):
    surface = np.linspace(-16, 16, np.prod(shape)).reshape(*shape, 1)
    ones = np.ones((*shape, z.size))
    cubes = {"height": z, "temperature": temperature_at(z, surface), "v_z": ones * z / 500}
    cubes |= {"gas_pressure": ones * pressure_at(z), "b_x": 30 * ones, "b_y": ones * z}
    return cubes | {"b_z": -50 * ones, "pixel_scale": 0.1} | changes


def by_density(cubes):
    gas = GasState(cubes["temperature"], cubes["gas_pressure"], elements())
    return cubes | {"gas_pressure": None, "density": gas.density}


def assert_same(found, expected, rtol=1e-5):
    assert found.grid.pixel_scale == pytest.approx(expected.grid.pixel_scale, rel=1e-4)
    for name, values in expected.maps.items():
        np.testing.assert_allclose(found[name], values, atol=rtol * abs(values).max(), rtol=rtol)


@pytest.mark.parametrize("step, tolerance", [(8, 0.002), (32, 0.03)])
def test_the_optical_depth_across_a_steep_step_is_that_of_a_fine_quadrature(
    step, tolerance, caplog
):
    model = from_simulation(**box(np.arange(-400.0, 1500, step), (1, 3)))
    z = np.arange(2000.0, -200, -1)
    for column, surface in enumerate((-16, 0, 16)):
        chi = extinction(GasState(temperature_at(z, surface), pressure_at(z), elements()), 5000.0)
        log_tau = np.log10(cumulative_trapezoid(chi, -1e5 * z))
        height = model["height"][0, column]
        assert abs(np.interp(-height, -z[1:], log_tau) - model.log_tau).max() < tolerance
        np.testing.assert_allclose(model["gas_pressure"][0, column], pressure_at(height), rtol=1e-5)
        np.testing.assert_allclose(model["velocity"][0, column], -height / 500, atol=1e-5)
    assert not caplog.records


@settings(max_examples=8)
@given(st.floats(5, 175), st.floats(0, 360), st.floats(-9, 9))
def test_the_field_and_the_flow_have_their_closed_forms(inclination, azimuth, v_z):
    theta, phi = np.radians([inclination, azimuth])
    field = 700 * np.array(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )
    model = from_simulation(**box(v_z=v_z, b_x=field[0], b_y=field[1], b_z=field[2]))
    np.testing.assert_allclose(model["field_strength"], 700, rtol=1e-6)
    np.testing.assert_allclose(model["inclination"], inclination, atol=1e-4)
    np.testing.assert_allclose((model["azimuth"] - azimuth + 90) % 180, 90, atol=1e-4)
    np.testing.assert_allclose(model["velocity"], -v_z, atol=1e-6)
    assert model["azimuth"].min() >= 0 and model["azimuth"].max() < 180


def test_an_upflow_is_a_blueshift_and_an_upward_field_has_a_positive_blue_lobe():
    model = from_simulation(**box(shape=(1, 1), v_z=3.0, b_x=100, b_y=100, b_z=300))
    centre = find_lines(["fe6302"])[0].wavelength * (1 - 3 / 299792.458)
    wavelength = centre + np.linspace(-0.2, 0.2, 41)
    i, q, stokes_u, v = benchmark.spectra(model, wavelength, ("fe6302",))[0, 0]
    # A shift of 1 mÅ would make the two flanks differ by about 0.01.
    assert i.min() < 0.7 * i[0] and abs(i - i[::-1]).max() < 5e-4
    assert v.argmax() < v.argmin()
    # In the wing, where Faraday rotation is weak, a field at 45° gives +U and no Q.
    assert (stokes_u[:10] > 5 * abs(q[:10])).all()


def test_the_density_gives_the_atmosphere_that_the_pressure_does():
    assert_same(from_simulation(**by_density(box())), from_simulation(**box()), 1e-4)


def test_the_order_of_heights_and_depths_does_not_matter():
    cubes, expected = box(), from_simulation(**box())
    flipped = {k: v[..., ::-1] if np.ndim(v) else v for k, v in cubes.items()}
    assert_same(from_simulation(**flipped), expected)
    lifted = np.arange(12.0).reshape(3, 4, 1)
    model = from_simulation(**cubes | {"height": HEIGHT + lifted}, log_tau=expected.log_tau[::-1])
    np.testing.assert_allclose(model["height"][..., ::-1], expected["height"] + lifted, atol=1e-3)


def test_quantities_and_labelled_axes_are_converted():
    xarray = pytest.importorskip("xarray")
    cubes = box()
    given_units = {
        "height": HEIGHT / 1e3 * u.Mm,
        "gas_pressure": cubes["gas_pressure"] / 10 * u.Pa,
        "v_z": cubes["v_z"] * 1e5 * u.cm / u.s,
        "b_z": -5e-3 * u.T,
        "b_y": xarray.DataArray(cubes["b_y"].T / 10, dims=("z", "x", "y"), attrs={"units": "mT"}),
        "pixel_scale": 72.527 * u.km,
    }
    assert_same(from_simulation(**cubes | given_units), from_simulation(**cubes))


def test_cubes_on_disk_are_read_in_small_chunks_to_the_same_effect(tmp_path, monkeypatch):
    cubes = by_density(box(shape=(4, 6)))
    expected, sizes = from_simulation(**cubes), []

    class Watched(h5py.Dataset):
        def __getitem__(self, index):
            sizes.append((values := super().__getitem__(index)).size)
            return values

        def __array__(self, *_, **__):
            raise AssertionError("the whole cube is loaded")

    monkeypatch.setattr(simulation_cube, "_CELLS_READ", 4 * HEIGHT.size)
    monkeypatch.setattr(simulation_cube, "_CELLS_CONVERTED", 1 + HEIGHT.size)
    monkeypatch.setattr(simulation_cube, "_SAMPLE_SIDE", 2)
    np.save(tmp_path / "rho.npy", np.moveaxis(cubes["density"], -1, 0).astype(">f4"))
    cubes["density"] = np.moveaxis(np.load(tmp_path / "rho.npy", mmap_mode="r"), 0, -1)
    with h5py.File(tmp_path / "box.h5", "w") as file:
        cubes["temperature"] = Watched(file.create_dataset("T", data=cubes["temperature"]).id)
        assert_same(from_simulation(**cubes), expected)
    assert max(sizes) == 4 * HEIGHT.size


def test_a_corona_and_an_interior_beyond_the_tables_change_nothing(caplog):
    z = HEIGHT[0] + 32 * np.arange(-200, 250)
    cubes = box(z, v_z=1.0, b_y=0)
    cubes["temperature"] += 1e6 * (z > 2000) + 15 * (-400 - z).clip(0)
    pressure = pressure_at(z.clip(-400, 2000)) * (1 + (-400 - z).clip(0) / 350) ** 2.5
    cubes["gas_pressure"] = pressure + 0 * cubes["temperature"]
    inner = from_simulation(**box(z[200:275], v_z=1.0, b_y=0))
    assert_same(from_simulation(**cubes), inner, 1e-2)
    # Far above the tables the gas is fully ionised, with a mean molecular weight of 0.6.
    density = by_density(cubes | {"temperature": cubes["temperature"].clip(0, 3e4)})["density"]
    density *= (3e4 / cubes["temperature"]).clip(0, 1)
    assert_same(from_simulation(**cubes | {"gas_pressure": None, "density": density}), inner, 1e-2)
    assert not caplog.records
    from_simulation(**cubes, log_tau=np.arange(-7, 1.1, 0.5))
    assert "outside the 1500 to 30000 K" in caplog.text


def scaled(name, factor, cubes=None):
    cubes = cubes or box()
    return cubes | {name: cubes[name] * factor}


def z_first(shape):
    cubes = box(HEIGHT[::3], shape)
    return {k: np.moveaxis(v, -1, 0) if np.ndim(v) == 3 else v for k, v in cubes.items()}


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: scaled("height", 1e5), "not cm, m or Mm"),
        (lambda: scaled("height", 1e3), "not cm, m or Mm"),
        (lambda: scaled("height", 1e-3), "not cm, m or Mm"),
        (lambda: scaled("height", -1), "not depths"),
        (lambda: scaled("v_z", 1e5), "not cm/s or m/s"),
        (lambda: scaled("v_z", 1e3), "not cm/s or m/s"),
        (lambda: scaled("temperature", 1e-3), "Give it in K"),
        (lambda: scaled("density", 1e3, by_density(box())), "not kg/m3"),
        (lambda: scaled("gas_pressure", -1), "not their logarithm"),
        (lambda: scaled("b_x", np.nan), "b_x holds NaN"),
        (lambda: z_first((3, 4)), r"15 heights.*moveaxis\(cube, 0, -1\)"),
        (lambda: z_first((15, 15)), r"stratified along axis 0"),
        (lambda: box(HEIGHT[HEIGHT < 120]), "Include higher layers"),
        (lambda: box(HEIGHT[HEIGHT > 100]), "Include deeper layers"),
        (lambda: box(height=abs(HEIGHT)), "neither rises nor falls"),
        (lambda: box(b_z=np.ones((3, 4))), "b_z has shape"),
        (lambda: box(density=1e-7), "not both"),
        (lambda: box(gas_pressure=None), "either gas_pressure or density"),
        (lambda: box(v_z=1 * u.kg), "converts to km/s"),
        (lambda: box(pixel_scale=-1), "pixel_scale"),
        (lambda: box(log_tau=np.logspace(-4, 1, 9)), "not tau itself"),
    ],
)
def test_a_plain_slip_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        from_simulation(**make())


def sinking_granules():
    cubes = box(shape=(8, 8))
    cubes["temperature"] *= (brightness := np.linspace(0.9, 1.1, 8)[:, None])
    return cubes | {"v_z": 0 * cubes["v_z"] + 20 * (1 - brightness)}


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: scaled("gas_pressure", 0.1), "not Pa"),
        (lambda: box(b_x=0, b_y=0, b_z=0.15), "not T"),
        (lambda: box(pixel_scale=48), "If that is in km"),
        (sinking_granules, "positive upward"),
        (lambda: box(HEIGHT[HEIGHT < 480]), "In 12 of 12 columns the box's top"),
        (lambda: box(log_tau=np.arange(-4, 7.0)), "the box's bottom"),
    ],
)
def test_a_likely_slip_gets_one_warning_with_its_cause(make, message, caplog):
    model = from_simulation(**make())
    assert len(caplog.records) == 1 and message in caplog.text
    assert (np.diff(model["gas_pressure"]) > 0).all() and (np.diff(model["height"]) < 0).all()


@pytest.mark.slow
def test_a_muram_snapshot_gets_the_depths_and_spectra_of_another_code(shared_data):
    cubes, stored = benchmark.read_snapshot(shared_data)
    cubes = {k: v[::4, ::4] if v.ndim == 3 else v for k, v in cubes.items()}
    found = benchmark.log_tau_of_cells(cubes)
    # The file ends at log tau = -4, and what lay above that still counts for a decade below.
    assert np.percentile(abs(found - stored["log_tau"])[:, stored["log_tau"] > -3], 99) < 0.05
    errors = abs(benchmark.with_true_top(found, stored["log_tau"]) - stored["log_tau"])
    assert np.percentile(errors, 99.9) < 0.05
    stokes = benchmark.spectra(torchinv.from_simulation(**cubes), stored["wavelength"])
    rms = np.sqrt(np.mean((stokes - stored["stokes"][::4, ::4]) ** 2, (0, 1, 3)))
    assert rms[0] < 1e-2 and rms[1:].max() < 3e-4
