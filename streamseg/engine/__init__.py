"""The one engine that replay, backtest, the service and the Python interface drive."""
