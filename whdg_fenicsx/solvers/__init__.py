"""The algorithms above a trace solve. None of them knows any physics."""
