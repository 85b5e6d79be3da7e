"""Questions to a stored estimate: scores, samples, drift, SQL, figures and the report."""
