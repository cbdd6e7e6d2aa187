"""What can be asked of a filter or an analysis, declared once, and the names of their parts."""
