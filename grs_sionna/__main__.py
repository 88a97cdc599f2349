"""`python -m grs_sionna` is the `grs-sionna` command."""

from grs_sionna.cli import main

if __name__ == "__main__":
    main(prog_name="grs-sionna")
