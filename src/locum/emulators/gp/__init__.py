"""The Gaussian process.

Symbols used throughout this package:

    n, d, m   distinct runs, inputs, outputs
    W         (n, d) warped inputs, spanning [0, 1]
    U         (n, d) W divided by the length scales ℓ
    Z         (n, d + 1) W − ½ and a column of ones: the linear trend
    Y         (n, m) centred latent outputs
    K         (n, n) R(U) + τ Z Zᵀ + diag(g / precision) + S, shared by the outputs of a group
    S         (n, n) the covariance of the noise of runs that share a seed
    τ, g      variance of the trend, and the nugget (noise variance), in multiples of σ²
    A         (n, m) K⁻¹Y
    σ²        (m,) each output's variance, profiled out of the likelihood
"""
