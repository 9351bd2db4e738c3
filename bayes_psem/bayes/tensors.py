"""Short names for PyTensor's values, in annotations."""

from collections.abc import Sequence
from typing import TypeAlias

from pytensor.tensor import TensorVariable

Tensor: TypeAlias = TensorVariable
Tensors: TypeAlias = Sequence[TensorVariable]
