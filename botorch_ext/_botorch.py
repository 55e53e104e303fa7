"""What this package has to know of BoTorch's objects beyond their public interface.

tests/acquisition/test_inside_botorch.py fails when BoTorch changes any of it.
"""

from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

# Where BoTorch's wrappers keep the criterion that they wrap.
_INNER_NAMES = ("acq_func", "raw_acqf", "base_value_function")


def innermost(criterion: AcquisitionFunction) -> AcquisitionFunction:
    """The criterion without any of BoTorch's wrappers."""
    for name in _INNER_NAMES:
        if hasattr(criterion, name):
            return innermost(getattr(criterion, name))
    return criterion


def model_of(criterion: AcquisitionFunction) -> Model:
    """The criterion's model. Some of BoTorch's wrappers leave it with the criterion they wrap."""
    return criterion.model if hasattr(criterion, "model") else innermost(criterion).model


def with_fixed_columns(wrapper: FixedFeatureAcquisitionFunction, X: Tensor) -> Tensor:
    """The points that the wrapper passes on for X."""
    return wrapper._construct_X_full(X)


def free_columns(wrapper: FixedFeatureAcquisitionFunction) -> list[int]:
    """The columns of the wrapped criterion that the wrapper takes from its own points."""
    count = wrapper.d - wrapper.get_buffer("values").shape[-1]
    return [column for column, source in enumerate(wrapper._selector) if source < count]
