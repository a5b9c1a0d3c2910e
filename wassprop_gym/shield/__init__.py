"""The predictive safety filter: choose an action, and pay for its plan."""
