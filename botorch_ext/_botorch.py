"""What this package has to know of BoTorch's objects beyond their public interface.

tests/test_botorch.py fails when BoTorch changes any of it.
"""

from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.models.model import Model
from torch import Tensor


def model_of(criterion: AcquisitionFunction) -> Model:
    """The criterion's model. Some of BoTorch's wrappers leave it with the criterion they wrap."""
    if not hasattr(criterion, "model") and hasattr(criterion, "acq_func"):
        return model_of(criterion.acq_func)  # type: ignore[arg-type]
    return criterion.model


def with_fixed_columns(wrapper: FixedFeatureAcquisitionFunction, X: Tensor) -> Tensor:
    """The points that the wrapper passes on for X."""
    return wrapper._construct_X_full(X)


def free_columns(wrapper: FixedFeatureAcquisitionFunction) -> list[int]:
    """The columns of the wrapped criterion that the wrapper takes from its own points."""
    count = wrapper.d - wrapper.get_buffer("values").shape[-1]
    return [column for column, source in enumerate(wrapper._selector) if source < count]
