"""The tolerant reader: from any table's cells to spectra."""
