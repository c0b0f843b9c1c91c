# @package data
# SDO/HMI.
instrument: hmi
preset:
  lines: [fe6173]
  spectral_profile: hmi
  psf: pupil
  aperture: 0.14
  # +Q lies along the detector's rows.
  q_angle: 0.0
  q_frame: image
  intensity_error: 0.01
