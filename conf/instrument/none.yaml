# @package data
# Use no preset: only the file and the options count.
instrument: none
