"""Optimistic likelihoods in JAX: exact, differentiable, and from samples alone."""

from optlik_jax._src.core.version import __version__ as __version__
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.fit import fit
from optlik_jax._src.inference.bayes import elbo, log_posterior, posterior
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier
from optlik_jax._src.inference.few_shot import few_shot
from optlik_jax._src.inference.from_distances import wasserstein_likelihood
from optlik_jax._src.inference.guarantees import kl_radius, light_tail_radius, wasserstein_radius
from optlik_jax._src.inference.joint import JointSolution, joint_log_likelihood, solve_joint
from optlik_jax._src.inference.likelihood import likelihood, log_likelihood, moved_mass
from optlik_jax._src.inference.models import prepare
from optlik_jax._src.inference.simulation import simulate
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.divergences import (
    KL,
    ChiSquared,
    FDivergence,
    Hellinger,
    TotalVariation,
)
from optlik_jax._src.methods.kernel import Kernel
from optlik_jax._src.methods.moment import Moment
from optlik_jax._src.methods.moment_balls import Gaussian, MomentBall
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import Cosine
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.metrics.custom import Metric
from optlik_jax._src.metrics.mahalanobis import Mahalanobis
from optlik_jax._src.metrics.norms import L1, L2, Hamming, LInf
from optlik_jax._src.serving.batches import predict_batches
from optlik_jax._src.serving.config import show_config
from optlik_jax._src.serving.hosts import shard_local
from optlik_jax._src.serving.sharding import shard
from optlik_jax._src.storage import exports as _exports
from optlik_jax._src.storage import pickles as _pickles
from optlik_jax._src.storage.files import load, save
from optlik_jax._src.storage.pickles import unpickle as unpickle
from optlik_jax._src.trust.editing import add_samples, remove_samples
from optlik_jax._src.trust.evidence import Support, support
from optlik_jax._src.trust.prediction_sets import Conformal, conformal
from optlik_jax._src.tuning.grid import GridResult, grid_search
from optlik_jax._src.tuning.trainable import trainable
from optlik_jax._src.tuning.tune import TuneResult, tune

__all__ = [
    "KL",
    "L1",
    "L2",
    "ChiSquared",
    "Classifier",
    "Conformal",
    "Cosine",
    "FDivergence",
    "Gaussian",
    "GridResult",
    "GroundMetric",
    "Hamming",
    "Hellinger",
    "JointSolution",
    "Kernel",
    "LInf",
    "Mahalanobis",
    "Method",
    "Metric",
    "Moment",
    "MomentBall",
    "PreparedClassifier",
    "Samples",
    "Support",
    "TotalVariation",
    "TuneResult",
    "Wasserstein",
    "add_samples",
    "conformal",
    "elbo",
    "few_shot",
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
    "prepare",
    "remove_samples",
    "save",
    "shard",
    "shard_local",
    "show_config",
    "simulate",
    "solve_joint",
    "support",
    "trainable",
    "tune",
    "wasserstein_likelihood",
    "wasserstein_radius",
]

_exports.register()
_pickles.register()
# Their pickles then name no private module.
for _result in (GridResult, JointSolution, Support, TuneResult):
    _result.__module__ = __name__
