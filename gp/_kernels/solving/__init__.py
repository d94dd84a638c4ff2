"""Puts the engine's iterative solver under GPyTorch's own loss and predictions.

Above ``max_cholesky_size``, GPyTorch turns to loose conjugate gradients, whose gradient in nu is
biased. It gives a kernel no say in that. But before it solves, it takes its operator apart into
tensors and a tree that puts them together again, and it asks each part for its own branch. Our
matrices answer by making the tree build a ``NoisyCovariance``, which solves in our way.

No setting, class or object of the user's is changed.
"""
