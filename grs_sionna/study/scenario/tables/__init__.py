"""The tables of a scenario file, each with its keys and their checks."""
