"""Studies: a scenario file in, tables and plots out. `grs_sionna.run_study` is the public way in.

The runner joins `scenario`, `running` and `results`, each of which builds on those before it.
"""
