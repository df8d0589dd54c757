"""What a model makes of a record: its units, its inputs and totals, and rows that come twice."""
