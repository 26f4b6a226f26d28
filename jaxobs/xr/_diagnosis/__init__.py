"""From files of departures to error statistics by group."""
