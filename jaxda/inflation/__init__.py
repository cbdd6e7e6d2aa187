"""Making up for spread that a small ensemble or a wrong model loses."""
