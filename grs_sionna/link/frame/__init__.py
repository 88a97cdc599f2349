"""What transmitter and receivers agree on: the loading, the place of each bit, and the pilots."""
