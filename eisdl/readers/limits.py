"""The largest input that the readers take. Each is far above real use."""

from eisdl.writing.tables import MAX_WIDE_COLUMNS

# A spectra table is streamed, and any other file is held in memory whole.
MAX_TABLE_BYTES = 8 * 2**30
MAX_FILE_BYTES = 256 * 2**20
MAX_POINTS_PER_SPECTRUM = 10_000
# Spectra times the points of the longest one, which is what the container allocates.
MAX_POINTS = 100_000_000
MAX_LINES = 5_000_000
MAX_CELLS = 100_000_000
MAX_COLUMNS = MAX_WIDE_COLUMNS
MAX_LINE_CHARACTERS = 100_000
# For a file of arrays: MATLAB, HDF5 or NumPy.
MAX_UNPACKED_BYTES = 2**30
MAX_VARIABLES = 1_000_000
MAX_DEPTH = 32
