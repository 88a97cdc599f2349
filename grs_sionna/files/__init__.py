"""Arrays from NumPy, MATLAB and HDF5 files, and head traces."""
