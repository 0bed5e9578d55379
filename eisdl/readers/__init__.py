"""Reading spectra from instrument files and tables.

`reading.read` finds the files (`paths`), and wraps each in a `Source`, which collects the notes.
`registry` offers it to each module of `formats` until one knows it. Most of those only cut the file
into a `Table`, some by way of `arrays`, and leave its meaning to `tables`. `sanity` checks the
result. `read` then joins the files, and adds labels from their paths and from a `side_table`.
"""

from eisdl.readers.reading import read
from eisdl.readers.registry import register_format

__all__ = ["read", "register_format"]
