# One model for the whole field, scaled to the observed continuum.
source: constant
