"""The methods of `nearest`, and the order in which they are tried."""
