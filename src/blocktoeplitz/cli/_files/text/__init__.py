"""Text tables: from their bytes to their numbers."""
