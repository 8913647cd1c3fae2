"""Robust model predictive control with bounds that are proved.

Names load on first use, so that checking a certificate imports no optimiser.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
