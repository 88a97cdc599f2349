"""General rate splitting for multi-carrier MISO downlinks. The Sionna blocks are in `grs_sionna.phy`."""
