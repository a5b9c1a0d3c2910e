"""Pictures. Nothing here opens a window."""
