"""`state_tiny`: a few chosen frequencies and a network small enough for a microcontroller."""
