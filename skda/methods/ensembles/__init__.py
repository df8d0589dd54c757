"""The ensemble filters: their forecast, their analyses and what tunes those."""
