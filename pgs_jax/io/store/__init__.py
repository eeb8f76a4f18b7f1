"""Our own files: plain arrays and text, as HDF5 or .npz."""
