"""What the users do with a frame: estimation, demapping, cancellation and HARQ."""
