"""What a table's columns mean: its format, units and times, and the points that they give."""
