"""Count where the bytes are: tasks that read Parquet themselves, and count codes in NumPy."""
