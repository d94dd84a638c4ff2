"""GPyTorch models as functions of theta, and their fits."""
