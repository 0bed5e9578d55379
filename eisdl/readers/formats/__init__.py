"""One file format a module. Each has `read(source)`, which returns None for another's file."""
