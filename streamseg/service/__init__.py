"""The live service: consumer loop, HTTP, metrics."""
