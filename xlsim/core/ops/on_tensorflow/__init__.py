"""The primitives on TensorFlow.

XLA's CPU code for complex tensors and for ``sin``, ``cos`` and ``atan`` handles one number at a
time. So, while compiling, complex tensors are moved and multiplied as two real ones (XLA cancels
``real(complex(a, b))``), and the functions are polynomials, which it vectorises.
"""

from xlsim.core.ops.on_tensorflow.arithmetic import *  # noqa: F403
from xlsim.core.ops.on_tensorflow.compiling import *  # noqa: F403
from xlsim.core.ops.on_tensorflow.control import *  # noqa: F403
from xlsim.core.ops.on_tensorflow.modes import *  # noqa: F403
from xlsim.core.ops.on_tensorflow.tensors import *  # noqa: F403
