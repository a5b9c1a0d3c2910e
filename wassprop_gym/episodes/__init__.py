"""Plans that end at rest, the automatic backup, and one promise for a whole episode."""
