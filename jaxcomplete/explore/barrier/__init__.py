"""The interior-point search, which serves any DAG, space and cost."""
