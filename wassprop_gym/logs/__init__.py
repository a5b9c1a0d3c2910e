"""Logs of states and actions, as recorders and data sets store them, read in flat memory.

A file becomes a table (`formats`), whose columns get roles (`columns`) and whose cells become
records (`reading`). Those are put in order (`order`), split into episodes (`episodes`), joined
across topics (`topics`) and placed on steps (`pacing`). `log.Log` runs these stages.
"""
