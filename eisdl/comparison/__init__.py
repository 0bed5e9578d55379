"""Whether one model of a label really beats another, from finished runs."""
