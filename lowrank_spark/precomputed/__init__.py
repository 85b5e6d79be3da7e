"""What scores need besides the stored tables, computed in NumPy for Spark and the scorer alike."""
