"""From the named arrays of a NumPy, MATLAB or HDF5 file to `Table`s."""
