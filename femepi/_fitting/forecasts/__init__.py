"""What is done with a fit's forecasts: the hubs' table, scores, and backtests."""
