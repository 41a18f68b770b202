"""The ways to place particles. Each gives a `Cloud`; none calls another, or decides."""
