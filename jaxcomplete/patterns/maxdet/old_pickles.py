"""Loads a `MaxDetCompletion` that release 0.1.0 pickled, whose iterate was in other units."""

from typing import Any

import numpy as np

from jaxcomplete.inputs import outer, units_of
from jaxcomplete.patterns.maxdet import result
from jaxcomplete.patterns.maxdet.dual_newton import PrimalDual


class FirstMaxDetCompletion:
    """Turns into today's class as it is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["_solution"], PrimalDual):
            # The unit was the power of two just below the standard deviation.
            variances = np.asarray(state["entries"].diagonal)
            usable = np.isfinite(variances) & (variances != 0)
            former = np.ldexp(0.5, np.frexp(np.sqrt(np.abs(np.where(usable, variances, 1))))[1])
            factors = outer(former / units_of(variances)).astype(variances.dtype)
            completion, precision = state["_solution"]
            state["_solution"] = PrimalDual(completion * factors, precision / factors)
        vars(self).update(state)
        object.__setattr__(self, "__class__", result.MaxDetCompletion)
