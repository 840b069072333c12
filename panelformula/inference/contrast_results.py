"""What ``wald_test`` returns. It stands alone because importing statsmodels takes a second."""

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults


class JointContrastResults(ContrastResults):
    """The results of statsmodels, with the p-value of a `JointTest` and its ``method``."""

    def __init__(self, test: Any, **statistics: Any) -> None:
        super().__init__(**statistics)
        self.pvalue = np.float64(test.pvalue)
        self.method = test.method
        self._text = f"<{test}>"

    def summary(self, *args: Any, **options: Any) -> str:
        """Return the p-value with the method that gave it."""
        return self._text

    def __repr__(self) -> str:
        return self._text
