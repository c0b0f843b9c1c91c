# The classical estimates, with the field and the temperature of a mean penumbra.
source: penumbra
