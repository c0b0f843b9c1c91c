# @package data
# Solar Orbiter PHI, High-Resolution Telescope.
instrument: phi_hrt
preset:
  lines: [fe6173]
  # The etalon's zero point drifts with its temperature.
  calibrate_wavelength: shift
  spectral_fwhm: 0.106
  psf: pupil
  aperture: 0.14
  # +Q lies along the detector's columns.
  q_angle: 90.0
  q_frame: image
  intensity_error: 0.01
