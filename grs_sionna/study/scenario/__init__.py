"""What a scenario file may say, and reading and checking one.

Nothing here loads Sionna or Numba, so that `grs-sionna check` answers at once.
"""
