"""An analytic criterion inside another one, such as EI inside a user's EI per cost."""

from typing import Any

from torch import Tensor

from botorch_ext._botorch import is_log, training_inputs
from botorch_ext.accel.readers.table import reader_of
from botorch_ext.accel.twins.shortcut import Shortcut, check_transform, independent_posterior
from botorch_ext.acquisition.outcomes import Probes


class Analytic(Shortcut):
    """The closed form that its reader gives."""

    is_formula = False

    def __init__(self, criterion: Any, original: Any) -> None:
        super().__init__(criterion, original)
        model = criterion.model
        independent_posterior(model)
        check_transform(criterion)
        inputs = training_inputs(model)
        assert inputs is not None
        self.formula = reader_of(criterion)(criterion, model, Probes(model, inputs)).criterion
        self.needs_exp = is_log(self.formula) and not is_log(criterion)

    def score(self, X: Tensor) -> Tensor:
        values = self.formula(X)
        return values.exp() if self.needs_exp else values
