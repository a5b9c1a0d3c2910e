"""The claims of a certificate as its file spells them."""

from typing import Any

import numpy as np

from wassprop_gym.certificates.claims import Claims
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.files.tables import ExtendedNumbers, Numbers, Probability, Table


class ClaimsTable(Table):
    """The fields of `Claims`. Version 1 has no `escaped`, `path_low` and `path_high`.

    Versions 1 and 2 have no `refuted`.
    """

    holds: bool
    refuted: bool = False
    risk: Probability
    reach_probability: Probability
    certified: bool
    reach_certified: bool
    mean_safe: bool
    mean_reached: bool
    risk_by_step: Numbers
    radius: ExtendedNumbers
    escaped: Numbers | None = None
    mean: Numbers
    mean_low: ExtendedNumbers
    mean_high: ExtendedNumbers
    path_low: ExtendedNumbers | None = None
    path_high: ExtendedNumbers | None = None

    def build(self, problem: Problem) -> Claims:
        """Return the claims, which must have an entry for each step.

        Without boxes nothing is claimed of the path. Without `escaped`, the radii speak of all mass
        that has not left the domain.
        """
        shape = problem.steps + 1, problem.system.state_dim
        escaped = getattr(problem.initial, "escaped", 0.0) if problem.system.domain is None else 1.0
        values: dict[str, Any] = {
            "escaped": np.full(shape[0], escaped),
            "path_low": np.full(shape, -np.inf),
            "path_high": np.full(shape, np.inf),
        }
        values |= {key: value for key, value in self if value is not None}
        for key, value in values.items():
            wanted = shape if key.startswith(("mean", "path")) else shape[:1]
            if isinstance(value, np.ndarray) and value.shape != wanted:
                raise ValueError(
                    f"claims.{key} must have shape {wanted} for {problem.steps} steps, "
                    f"got {value.shape}"
                )
        return Claims(**values)
