"""Models of SOC, or of any other label, under shared protocols."""
