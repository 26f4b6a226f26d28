"""The workflow of covariance matching on labelled data."""
