"""The SQL functions of each kind of estimate. They are native SQL, and need no Python workers."""
