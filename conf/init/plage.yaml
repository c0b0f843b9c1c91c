# The classical estimates, with the field and the temperature of a flux tube in plage.
source: plage
