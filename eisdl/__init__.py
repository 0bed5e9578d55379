"""Circuit parameters and state-of-charge models from battery impedance spectra.

The names in __init__.pyi are the public interface. Each is imported on first use, so that a
program pays for torch or Lightning only if it needs them.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
