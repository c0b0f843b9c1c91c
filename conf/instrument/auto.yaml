# @package data
# Recognise the instrument from the file, and use its preset.
instrument: null
