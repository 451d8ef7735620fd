"""From cells to typed, validated values: numbers, times, labels, units and ids."""
