"""The one exception that eisdl raises for a fault that the user can mend."""


class EisdlError(Exception):
    """Bad input or settings. The message names the file, place and cause, and what to do next."""
