# Metrics always go to logs/ as CSV, so this only turns W&B off.
mode: disabled
