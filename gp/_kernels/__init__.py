"""The GPyTorch kernels, and BoTorch's hook."""
