"""Long jobs: sweeps and replays."""
