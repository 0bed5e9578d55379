"""PalmSens .pssession: JSON with a named array for each quantity, where ZIm is −Z″."""

import json
import re
from typing import Any

from eisdl.readers.source import Source
from eisdl.readers.tables.table import Table, text_column

_NAMES = {"frequency": "Frequency (Hz)", "zre": "Z' (ohm)", "zim": "-Z'' (ohm)"}


def read(source: Source) -> list[Table] | None:
    if not re.match(r"\s*\{", source.head_text) or "PalmSens" not in source.head_text:
        return None
    # Keys are capitalized in some versions only, and stray characters may follow the JSON.
    decoder = json.JSONDecoder(
        object_pairs_hook=lambda pairs: {key.lower(): value for key, value in pairs}, strict=False
    )
    session = decoder.raw_decode(source.text.lstrip())[0]
    if "measurements" not in session:
        return None
    tables = []
    for measurement in session["measurements"] or []:
        # A measurement's own data set repeats one of its list, and a channel's repeats its scans.
        channels = measurement.get("eisdatalist") or [measurement]
        for channel in channels:
            scans = [(scan, _table(source, scan)) for scan in channel.get("subscans") or []]
            scans = [(scan, table) for scan, table in scans if table]
            for scan, table in scans or [({}, _table(source, channel))]:
                if table:
                    titles = {"channel": channel if len(channels) > 1 else {}, "scan": scan}
                    for label, holder in titles.items():
                        if holder.get("title"):
                            table.labels[label] = text_column([str(holder["title"])])
                    tables.append(table)
    return tables


def _table(source: Source, holder: dict[str, Any]) -> Table | None:
    arrays = {
        str(array.get("description")).lower(): array.get("datavalues") or []
        for array in (holder.get("dataset") or {}).get("values") or []
    }
    if not all(arrays.get(key) for key in _NAMES):
        return None
    if len({len(arrays[key]) for key in _NAMES}) > 1:
        raise source.error("its frequency and impedance arrays differ in length.")
    return Table.of_instrument({n: [p["v"] for p in arrays[key]] for key, n in _NAMES.items()})
