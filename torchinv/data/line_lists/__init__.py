"""Parsers of other codes' line lists. They give the fields of a `Line` as plain dictionaries."""
