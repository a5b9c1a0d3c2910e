"""Find the certified action nearest to a proposal. Every action is judged by `judge`."""
