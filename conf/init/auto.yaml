# What suits the method: constant for the coupled ones, classical for pixel-wise fits.
source: auto
