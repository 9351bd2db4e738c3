"""Results as data frames and as ArviZ's data."""
