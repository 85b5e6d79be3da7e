"""Register a model's tables and functions for SQL. The functions need no Python workers."""
