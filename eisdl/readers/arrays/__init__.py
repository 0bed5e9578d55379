"""Files of named arrays: MATLAB, HDF5 and NumPy. `formats.array_file` takes these steps:

1. `mat5`, `hdf5` or `npy` loads the file as a tree of variables, which `tree` describes.
2. `stated_units` moves each unit into its array's name: `Z` and `Z_units` become `Z (mOhm)`.
3. `search` finds the arrays that hold spectra, with the frequencies and labels that go with them.
4. `to_table` lays those out as a `Table`, which `eisdl.readers.tables` reads like any other.
"""
