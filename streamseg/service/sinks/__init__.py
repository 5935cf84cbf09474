"""What the service sends: the output topic and dead letters."""
