"""A module for each format of logs. `sources` tells which one a file needs."""
