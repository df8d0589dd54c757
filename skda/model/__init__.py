"""What users declare, and how it is called. Import the public names from ``skda``."""
