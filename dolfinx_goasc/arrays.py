"""The type of the package's arrays of real numbers, and the precision of its solves."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# A solver's relative tolerance on the functionals until a goal knows its needs. It counts as none.
STRICT = 1e-9
