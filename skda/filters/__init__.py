"""The recursive estimators. Import them from ``skda``."""
