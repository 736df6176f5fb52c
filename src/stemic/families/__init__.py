"""The family registry and the complete-data likelihoods."""
