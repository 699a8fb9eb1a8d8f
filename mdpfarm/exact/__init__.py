"""The unbounded queue, with nothing truncated. Private; see `mdpfarm`."""
