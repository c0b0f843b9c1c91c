# The classical estimates, with the field and the temperature of an umbra.
source: umbra
