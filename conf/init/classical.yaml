# Estimates for each pixel: centre of gravity, weak field and continuum.
source: classical
