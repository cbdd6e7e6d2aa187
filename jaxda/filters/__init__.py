"""The filters, a file for each."""
