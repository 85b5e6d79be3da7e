"""Reading sources and keeping estimates in Delta tables. Every path goes through Spark."""
