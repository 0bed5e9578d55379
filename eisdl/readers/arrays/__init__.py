"""Files of named arrays. Each is loaded as a tree of dicts, lists, arrays and text."""
