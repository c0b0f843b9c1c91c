# The classical estimates, with a weak field and the temperature of the HSRA.
source: quiet
