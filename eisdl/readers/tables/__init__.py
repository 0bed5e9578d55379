"""The tolerant reader: from any table's cells to spectra.

1. `rows` splits text into cells, and `layout`, with `find_header`, finds each `Table` among them.
2. `interpret.read_tables` leads the rest. First `traces`, `wide` and `matrix` bring other layouts
   to a row a point, with a column of frequencies.
3. `columns` gives each column its role: by its name (`headers`), or else by its numbers
   (`guess_columns`). If that fails, `diagnose` says what the table is instead.
4. `impedance` makes hertz and ohms of them, with `units` and `sign`.
5. `sweeps` parts the points into spectra, and `label_columns` labels those.

eisdl's own layout leaves nothing to guess, and has a fast path of its own in `spectra_table`.
"""
