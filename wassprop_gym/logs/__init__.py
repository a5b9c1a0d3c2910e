"""Logs of states and actions, as recorders and data sets store them, read in flat memory.

Files become tables (`formats`), whose columns get roles (`columns`) and whose cells become records
(`reading`). Those are put in order (`order`), split into episodes (`episodes`), joined across
topics (`topics`) and placed on steps (`pacing`). `log.Log` runs these stages. DuckDB (`engine`)
splits text, sorts and joins, and Arrow converts the cells.
"""
