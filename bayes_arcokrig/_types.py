"""Array aliases. Shapes are given in comments where an array is declared."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always float64. NumPy's stubs lose that through most functions, differently in each release.
Array = NDArray[Any]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
