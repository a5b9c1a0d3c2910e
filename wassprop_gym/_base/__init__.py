"""What every layer needs: checks of arguments, small matrices, progress and threads."""
