"""Grouping the rows and columns of a matrix by a sparse factorisation."""

from d4l_net.apps.bicluster.grouping import cluster_rows, jaccard

__all__ = ["cluster_rows", "jaccard"]
