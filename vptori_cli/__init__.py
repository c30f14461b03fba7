"""Invariant tori of volume-preserving maps and flows, and the perturbation at which they break.

The names in `__all__` are the public interface. They are listed in `__init__.pyi` and are imported on first use, so
that the command line starts quickly.

Examples
--------
Continue the golden-mean circle of Chirikov's standard map from ε = 0 to ε = 0.5:

>>> from vptori_cli import continue_torus, load_system, max_stretch
>>> tori = list(continue_torus(load_system("chirikov"), (5**0.5 - 1) / 2, stop=0.5))
>>> tori[-1].eps
0.5
>>> bool(max_stretch(tori[-1]).value > max_stretch(tori[0]).value)
True
"""

import lazy_loader

from vptori_cli.core.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
