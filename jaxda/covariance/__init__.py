"""What the forecast covariance B is, and how it acts among observations and on state points."""
