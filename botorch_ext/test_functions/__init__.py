"""Problems from the papers that BoTorch lacks. Like BoTorch's, they are minimised."""

from botorch_ext.test_functions.synthetic import P1, ZDT3, Himmelblau, MFunction, SyntheticESP

__all__ = ["P1", "ZDT3", "Himmelblau", "MFunction", "SyntheticESP"]
