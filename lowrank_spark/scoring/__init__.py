"""Add to each row of a table how likely it is under a model."""
