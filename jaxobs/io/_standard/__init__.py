"""What columns mean: names, units, positions, depths, times, fills and flags."""
