"""Several members' answers as one estimate with an interval, for `state` and `network`."""
