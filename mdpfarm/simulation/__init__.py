"""The central queue, event by event. `mdpfarm.simulate` runs it."""
