"""Between snapshots: fold a user in, assign them, and move the centroids."""
