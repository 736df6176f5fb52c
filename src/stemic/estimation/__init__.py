"""The chain, the finish, curvature, diagnosis, the posterior and the saved form."""
