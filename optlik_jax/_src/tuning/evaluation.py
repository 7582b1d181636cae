"""An objective in fixed batches, whose distances are measured once for all the radii."""

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from optlik_jax._src.inference.bayes import tempered_logits
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.staging.programs import jitted
from optlik_jax._src.tuning.likelihoods import Likelihoods, radius_or_none
from optlik_jax._src.tuning.objective import Loss, Objective, row_losses


class Evaluation(Likelihoods):
    """Evaluates classifiers that differ from `clf` in their radii, temperature and prior alone.

    Attributes:
        objective: the rows and their loss.
    """

    def __init__(
        self, clf: PreparedClassifier, objective: Objective, length: int | None = None
    ) -> None:
        self.objective = objective
        super().__init__(clf, objective.fixed_batches(), length)

    def log_likelihoods(
        self, radii: Float[np.ndarray, " radii *classes"] | None = None
    ) -> Float[np.ndarray, "radii rows classes"]:
        """Returns every row's log-likelihoods at each radius. The default is that of `clf`."""
        indices = range(len(self.batches))
        if radii is None:
            radius = radius_or_none(self.clf)
            return self.objective.join([self.at(radius, index) for index in indices])[None]
        tables = [self.at_radii(radii, index).swapaxes(0, 1) for index in indices]
        return self.objective.join(tables).swapaxes(0, 1)

    def losses(self, clf: PreparedClassifier) -> Float[np.ndarray, " rows"]:
        """Returns each row's loss times its weight."""
        radius = radius_or_none(clf)
        loss = self.objective.loss
        compiled = jitted(_losses, effort_for(clf))
        by_batch = [
            compiled(loss, self.at(radius, index), clf.prior, clf.temperature, batch.labels)
            for index, batch in enumerate(self.batches)
        ]
        return self.objective.join(by_batch).astype(np.float64) * self.objective.rows.weights


def _losses(
    loss: Loss,
    log_likelihoods: Float[Array, "rows classes"],
    prior: Float[Array, " classes"],
    temperature: Float[Array, ""],
    labels: Int[Array, " rows"],
) -> Float[Array, " rows"]:
    return row_losses(loss, tempered_logits(log_likelihoods, prior, temperature), labels)
