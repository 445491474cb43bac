"""Scenario files: records, models and fit settings in TOML, and what the command line does with them."""
