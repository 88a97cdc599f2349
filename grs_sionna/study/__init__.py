"""Studies: a scenario file in, tables and plots out. `grs_sionna.run_study` is the public way in."""
