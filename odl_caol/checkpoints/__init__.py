"""The saved state of long runs, each tied to the job that wrote it."""
