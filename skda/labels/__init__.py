"""Times, coordinates and units: records coming in, and results going out."""
