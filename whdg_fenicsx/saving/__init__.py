"""Results in files, to be looked at or continued on any number of ranks."""
