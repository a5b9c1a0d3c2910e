"""Our shields beside cbfpy's safety filter."""
