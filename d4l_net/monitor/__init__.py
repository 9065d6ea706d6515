"""Status views, Prometheus metrics and the report."""
