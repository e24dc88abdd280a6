"""Locate supermassive black-hole binaries with pulsar timing arrays, using null streams.

The names in ``__all__`` are the public interface. Each is imported on first use.
"""

import lazy_loader

from bilby_nullstream._version import __version__ as __version__

# The names are listed in __init__.pyi, where editors and type checkers find them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
