"""Makes GPyTorch's loss, predictions and draws exact for a model that holds one of our kernels.

Above ``max_cholesky_size``, GPyTorch turns to loose conjugate gradients and to Lanczos's method,
which bias nu and spoil variances and draws. It gives a kernel no say in that, so ``gate`` wraps the
methods that choose. Every other model goes to the stock methods untouched.
"""
