"""Solving, theorem checks, tuning and comparison. Private; see `mdpfarm`."""
