"""The validation suite: problems that are drawn from a seed, fitted by default, and scored."""
