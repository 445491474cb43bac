"""From a file to records: what all formats share."""
