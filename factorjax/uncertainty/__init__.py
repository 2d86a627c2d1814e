"""What takes more than the fit's own curvature: profiles, bootstraps, tests and comparison."""
