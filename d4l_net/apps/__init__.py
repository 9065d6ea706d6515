"""Applications built on a learning job."""
