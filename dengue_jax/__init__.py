"""Fast parameter sweeps of dengue transmission models.

The public names are listed in ``__init__.pyi``. Each loads on first use, so the import is quick.
"""

import lazy_loader

from . import _source  # noqa: F401  (it notes the files before any is loaded)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
