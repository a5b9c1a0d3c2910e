"""Method `path`: bound whole paths, in a funnel around the nominal one."""
