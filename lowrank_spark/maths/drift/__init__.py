"""Whether two samples differ by more than sampling alone would make them."""
