"""Test whether two samples differ by more than sampling noise."""
