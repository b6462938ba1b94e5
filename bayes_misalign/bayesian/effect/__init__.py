"""The fields' part and the baseline of a likelihood that the user writes."""
