"""A result's response functions are the finite differences of `synthesize`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torchinv
from tests.models.gaussian import Gaussian
from torchinv import Atmosphere, Grid, InputError, Observation, Result, Window
from torchinv.data import WindowFit
from torchinv.data.lines import find_lines
from torchinv.experiments import make_scene

LOG_TAU = np.linspace(-4, 1.2, 27)
LINES, WAVELENGTH = ("fe6301", "fe6302"), np.arange(6301.1, 6302.9, 0.03)
LTE = {"physics": "lte", "options": {"log_tau": [-4, 1.2, 0.2]}}
#: The half steps of the central differences, for the rows of `torchinv.LTE` in their order.
STEPS = {
    "temperature": 0.1,
    "field_strength": 0.1,
    "inclination": 0.01,
    "azimuth": 0.01,
    "velocity": 1e-3,
    "microturbulence": 1e-3,
}
ME_STEPS = dict(zip(torchinv.PARAMETERS, (1, 0.1, 0.1, 1e-3, 1e-5, *[1e-3] * 4), strict=True))
RELEASED = Path(__file__).parents[1] / "released"


def stratified(shape, **extra):
    """An atmosphere with gradients in depth, whose pixels all differ."""
    a, up = np.linspace(-1, 1, np.prod(shape)).reshape(*shape, 1), LOG_TAU + 1
    quiet = torchinv.LTE(WAVELENGTH, LINES, LOG_TAU).quiet_sun()[0].numpy()
    rows = quiet * (1 + 0.02 * a), 1100 + 300 * a + 150 * up, 50 + 15 * a + 4 * up
    rows += 60 + 20 * a - 5 * up, a + 0.4 * up, 1 + 0.2 * a + 0 * up
    maps = dict(zip(STEPS, rows, strict=True)) | {k: np.full(shape, v) for k, v in extra.items()}
    return Atmosphere(maps, Grid(shape, (0.16, 0.16)), log_tau=LOG_TAU)


def blank(shape, mu=1.0, **window):
    stokes = np.ones((*shape, 4, WAVELENGTH.size), np.float32)
    own = Window("sp", stokes, WAVELENGTH, LINES, pixel_scale=0.16, sigma=1e-3, **window)
    return Observation([own], mu=mu, metadata={"intensity_scale": "local"})


def as_result(atmosphere, observation, calibration=None, **config):
    """What a fit that found `atmosphere` would have returned."""
    fits = {
        w.name: WindowFit(w.stokes, w.stokes[..., 0, 0], w.offset, 0, None, calibration or {})
        for w in observation.windows
    }
    return Result(
        atmosphere, {}, fits, 1, "", observation.mu, config=config, observation=observation
    )


def directions(nz):
    """The shapes (k, nz) of the changes: one depth alone, and two that test all depths at once."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, nz))
    return np.vstack([np.eye(nz)[nz // 2], signs])


def along_directions(responses):
    return np.einsum("kz,rzsw->rksw", directions(responses.shape[1]), responses)


def differences(atmosphere, index, steps, observation, **settings):
    """Central differences (rows, k, ns, nw) of `synthesize`, with a pixel for each change."""
    changes = directions(1 if atmosphere.log_tau is None else len(atmosphere.log_tau)).squeeze()
    shape = 2 * len(steps), len(changes)
    maps = {
        name: np.tile(values[index], shape + (1,) * values[index].ndim).astype(float)
        for name, values in atmosphere.maps.items()
        if name != "gas_pressure"  # Without it, `synthesize` solves for the hydrostatic one.
    }
    for k, (name, step) in enumerate(steps.items()):
        maps[name][2 * k] += step * changes
        maps[name][2 * k + 1] -= step * changes
    (window,) = observation.windows
    shift = window.wavelength_shift
    window = replace(
        window,
        stokes=np.ones(shape + window.stokes.shape[-2:]),
        wavelength_shift=None if shift is None else np.full(shape, shift[index]),
        sigma=1e-3,
        time=None,
        psf=None,
    )
    changed = Atmosphere(maps, window.grid, log_tau=atmosphere.log_tau)
    template = replace(observation, windows=(window,))
    settings |= {"dtype": "float64", "compile": "never"}
    stokes = torchinv.synthesize(changed, template, **settings).windows[0].stokes
    return (stokes[::2] - stokes[1::2]) / (2 * np.reshape(list(steps.values()), (-1, 1, 1, 1)))


def assert_agree(found, expected, tolerance=3e-3):
    """Each row must agree to this fraction of its peak, which float32's Voigt function limits."""
    assert found.shape == expected.shape
    errors = abs(found - expected).max((1, 2, 3)) / abs(expected).max((1, 2, 3))
    assert (errors < tolerance).all(), errors


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchinv.FitWarning")
def test_those_of_a_stored_lte_fit_with_every_effect_of_the_instrument(tmp_path):
    shift = np.array([[0.0, 0.01, -0.02], [0.015, -0.01, 0.02]])
    template = blank((2, 3), 0.7, q_angle=25, spectral_fwhm=0.04, wavelength_shift=shift)
    template = replace(template, metadata={})
    truth = stratified((2, 3), macroturbulence=1.5, filling_factor=0.8)
    settings = LTE | {"macroturbulence": True, "stray_light": np.ones(WAVELENGTH.size)}
    settings["options"] = LTE["options"] | {"continuum": 1.3}
    observation = torchinv.synthesize(truth, template, model=settings)
    quick = {"solver": {"max_steps": 1, "restarts": 0}, "uncertainty": {"method": "none"}}
    torchinv.invert(observation, "pixelwise", model=settings, init=truth, **quick).save(
        tmp_path / "result.h5"
    )
    observation.save(tmp_path / "in.h5")
    result = torchinv.load_result(tmp_path / "result.h5", defer=True)
    found = torchinv.response_functions(result, 1, 2, tmp_path / "in.h5")
    assert list(found) == ["sp"] and found.rows == tuple(STEPS)
    model = torchinv.load_result(tmp_path / "result.h5").model
    assert_agree(
        along_directions(found["sp"]),
        differences(model, (1, 2), STEPS, observation, model=settings),
    )
    with pytest.raises(InputError, match="Give observation=FILE"):
        torchinv.response_functions(result, 1, 2)


@pytest.mark.slow
def test_they_have_the_rows_and_units_of_the_module_and_use_calibrated_strengths():
    model = stratified((1, 2))
    observation = replace(blank((1, 2), 0.6), metadata={"intensity_scale": "disc_centre"})
    calibration = {"gain": (1.1, 0.0), "wavelength_shift": (0.01, 0.0)}
    result = as_result(model, observation, calibration, model=LTE, calibrate=["gain", "log_gf"])
    result = replace(result, metadata={"log_gf": {"fe6302": [-1.0, 0.01]}})
    first, second = find_lines(LINES)
    module = torchinv.LTE(WAVELENGTH + 0.01, [first, replace(second, log_gf=-1.0)], LOG_TAU, mu=0.6)
    column = module.quiet_sun().new_tensor(np.array([model[name][0, 1] for name in STEPS]))
    expected = 1.1 * module.response_functions(column)[1].numpy()
    assert_agree(torchinv.response_functions(result, 0, 1)["sp"], expected, 1e-3)


@pytest.mark.slow
def test_the_rows_of_a_second_component_follow_and_a_shared_map_has_one():
    model = stratified((1, 2), share_2=0.3)
    twins = {f"{name}_2": model[name][:, ::-1] for name in STEPS if name != "temperature"}
    model = replace(model, maps=model.maps | twins)
    settings = LTE | {"components": 2, "ties": {"components": ["temperature"]}}
    found = torchinv.response_functions(as_result(model, blank((1, 2)), model=settings), 0, 0)
    steps = STEPS | {name: STEPS[name.removesuffix("_2")] for name in twins}
    assert found.rows == tuple(steps)
    assert_agree(
        along_directions(found["sp"]),
        differences(model, (0, 0), steps, blank((1, 2)), model=settings),
    )


def test_a_model_without_depths_has_one_for_each_parameter_in_each_frame():
    scene = make_scene(Grid((2, 3), (0.16, 0.16)))
    maps = {name: np.stack([scene[name], scene[name][::-1]]) for name in torchinv.PARAMETERS}
    series = Atmosphere(maps, scene.grid, np.array([0.0, 30.0]))
    shift = np.linspace(-0.02, 0.02, 12).reshape(2, 2, 3)
    observation = blank((2, 2, 3), 0.8, time=series.time, wavelength_shift=shift, q_angle=-40)
    settings = {"dtype": "float64", "compile": "never"}
    found = torchinv.response_functions(as_result(series, observation, **settings), 0, 2, frame=1)
    assert found.rows == torchinv.PARAMETERS
    assert_agree(
        along_directions(found["sp"]),
        differences(series, (1, 0, 2), ME_STEPS, observation, **settings),
        1e-4,
    )


def test_the_blur_of_a_coupled_fit_only_spreads_them_and_a_users_model_must_be_given():
    maps = {"line depth": np.full((9, 9), 0.5), "level": np.ones((9, 9))}
    maps["flow"] = np.random.default_rng(0).normal(size=(9, 9, 3))
    model = Atmosphere(maps, Grid((9, 9)), log_tau=np.array([0.0, -1, -2]))
    psf = np.outer([1, 2, 1], [1, 2, 1])
    wavelength = np.linspace(6302.3, 6302.7, 9)
    observation = Observation(
        [Window("line", np.ones((9, 9, 1, 9)), wavelength, ("fe6302",), "I", sigma=1, psf=psf)]
    )
    recorded = {"physics": "gaussian.py", "options": {"nodes": [0, -1, -2]}}
    result = as_result(model, observation, model=recorded, compile="never")
    with pytest.raises(InputError, match="Pass it as `forward`"):
        torchinv.response_functions(result, 4, 4)
    found = torchinv.response_functions(result, 4, 4, forward=Gaussian)

    def spectra(step):
        flow = model["flow"].copy()
        flow[4, 4, 1] += step
        changed = replace(result, model=replace(model, maps=maps | {"flow": flow}))
        settings = {"forward": Gaussian, "dtype": "float64", "compile": "never"}
        return torchinv.synthesize(changed, observation, **settings).windows[0].stokes

    spread = (spectra(1e-3) - spectra(-1e-3)) / 2e-3
    assert found.rows == ("flow",) and abs(spread[4, 4]).max() < 0.4 * abs(found["line"]).max()
    np.testing.assert_allclose(found["line"][0, 1], spread.sum((0, 1)), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("version1/result.h5", (9, 1)),
        ("version2/series_result.h5", (9, 1)),
        pytest.param("version2/stratified.h5", (6, 21), marks=pytest.mark.slow),
    ],
)
def test_the_results_of_releases_have_them(name, rows):
    path = RELEASED / name
    result = torchinv.load_result(path)
    result = replace(result, config=result.config | {"compile": "never"})
    observation = torchinv.load(
        path.with_name("series.h5" if "series" in name else "observation.h5")
    )
    if "stratified" in name:
        observation = Observation([observation.windows[0].crop(slice(0, 1), slice(0, 2))])
    for window, found in torchinv.response_functions(result, 0, 1, observation).items():
        assert found.shape == rows + result.fits[window].stokes.shape[-2:]
        assert np.isfinite(found).all() and found.any()


def test_bad_input_is_refused_with_its_cause():
    scene = make_scene(Grid((2, 3), (0.16, 0.16)))
    scene["velocity"][1, 1] = np.nan
    result = as_result(scene, blank((2, 3)), compile="never")
    result = replace(result, pixel_status=np.full((2, 3), 2, np.uint8))
    for arguments, cause in [
        ((result, 2, 0), "outside the 2 x 3 map"),
        ((result, -1, 0), "outside the 2 x 3 map"),
        ((result, 0.5, 0), r"Give \[row,column\]"),
        ((result, 1, 1), r"has no fit \(no data\)"),
        ((result, 0, 0, blank((3, 3))), "windows are not those that the result fits"),
        ((scene, 0, 0), "takes a Result"),
        ((replace(result, config={"model": LTE}), 0, 0), "lacks temperature, microturbulence"),
    ]:
        with pytest.raises(InputError, match=cause):
            torchinv.response_functions(*arguments)
    for frame in (1, 0.5):
        with pytest.raises(InputError, match=f"frame is {frame}"):
            torchinv.response_functions(result, 0, 0, frame=frame)
