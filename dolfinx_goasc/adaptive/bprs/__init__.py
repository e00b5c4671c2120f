"""The algorithm of Bespalov, Praetorius, Round and Savinov (arXiv:2406.05028).

Its symbols, with a bar on the cumulative indicator that goes with each estimate:

    mu   primal mesh error        tau    primal parameter error
    eta  dual mesh error          sigma  dual parameter error
"""

from .method import Published
from .options import BPRS

__all__ = ["BPRS", "Published"]
