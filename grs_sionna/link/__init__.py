"""The coded link on plain arrays: one slot, and a drop of slots. `phy` wraps it in Sionna blocks."""
