"""What a problem is: the farm, its costs and its metrics. Private; see `mdpfarm`."""
