"""Result files: distributed records in HDF5, written atomically and checked when read."""
