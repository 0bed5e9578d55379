"""PalmSens .pssession: JSON with a named array for each quantity, where ZIm is −Z″."""

import json
import re

from eisdl.readers.source import Source
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.table import Table
from eisdl.spectra import Spectra

_NAMES = {"frequency": "Frequency (Hz)", "zre": "Z' (ohm)", "zim": "-Z'' (ohm)"}


def read(source: Source) -> Spectra | None:
    if not re.match(r"\s*\{", source.head_text) or "PalmSens" not in source.head_text:
        return None
    # Keys are capitalized in some versions only, and stray characters may follow the JSON.
    decoder = json.JSONDecoder(
        object_pairs_hook=lambda pairs: {key.lower(): value for key, value in pairs}, strict=False
    )
    session = decoder.raw_decode(source.text.lstrip())[0]
    tables = []
    for measurement in session.get("measurements") or []:
        # A measurement's own data set repeats the first of its list.
        for holder in measurement.get("eisdatalist") or [measurement]:
            arrays = {
                str(array.get("description")).lower(): array.get("datavalues") or []
                for array in (holder.get("dataset") or {}).get("values") or []
            }
            if all(arrays.get(key) for key in _NAMES):
                if len({len(arrays[key]) for key in _NAMES}) > 1:
                    raise source.error("its frequency and impedance arrays differ in length.")
                columns = {name: [p["v"] for p in arrays[key]] for key, name in _NAMES.items()}
                tables.append(Table.of_instrument(columns))
    return read_tables(source, tables)
