"""Optimistic likelihoods in JAX: exact, differentiable, and from samples alone."""

from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.fit import fit
from optlik_jax._src.inference.bayes import elbo, log_posterior, posterior
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.inference.guarantees import kl_radius, light_tail_radius, wasserstein_radius
from optlik_jax._src.inference.joint import joint_log_likelihood, solve_joint
from optlik_jax._src.inference.likelihood import (
    likelihood,
    log_likelihood,
    moved_mass,
    wasserstein_likelihood,
)
from optlik_jax._src.inference.simulation import simulate
from optlik_jax._src.methods.divergences import (
    KL,
    ChiSquared,
    FDivergence,
    Hellinger,
    TotalVariation,
)
from optlik_jax._src.methods.kernel import Kernel
from optlik_jax._src.methods.moment import Moment
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.norms import L1, L2, Hamming, LInf
from optlik_jax._src.metrics.mahalanobis import Mahalanobis
from optlik_jax._src.metrics.custom import Metric
from optlik_jax._src.serving.batches import predict_batches
from optlik_jax._src.serving.hosts import shard_local
from optlik_jax._src.serving.sharding import shard
from optlik_jax._src.storage.files import load, save
from optlik_jax._src.tuning.grid import grid_search
from optlik_jax._src.tuning.tune import tune

__all__ = [
    "KL",
    "L1",
    "L2",
    "ChiSquared",
    "Classifier",
    "FDivergence",
    "Hamming",
    "Hellinger",
    "Kernel",
    "LInf",
    "Mahalanobis",
    "Metric",
    "Moment",
    "Samples",
    "TotalVariation",
    "Wasserstein",
    "elbo",
    "fit",
    "grid_search",
    "joint_log_likelihood",
    "kl_radius",
    "light_tail_radius",
    "likelihood",
    "load",
    "log_likelihood",
    "log_posterior",
    "moved_mass",
    "posterior",
    "predict_batches",
    "save",
    "shard",
    "shard_local",
    "simulate",
    "solve_joint",
    "tune",
    "wasserstein_likelihood",
    "wasserstein_radius",
]
