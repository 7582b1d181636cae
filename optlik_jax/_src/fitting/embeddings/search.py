"""Chooses the settings of the metric for embeddings: from the plainest, each change that pays."""

from collections.abc import Callable, Iterable

import numpy as np
from tqdm import tqdm

from optlik_jax._src.fitting.embeddings.appearance import EQUAL_LENGTHS
from optlik_jax._src.fitting.embeddings.trials import Settings, Trial, Trials
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.angular import radius_that_moves

# The settings that are tried, in order. All but the weights of the length were chosen on BANKING77
# and CLINC150. At the first of those, a usual difference in length costs about one logit.
_DIRECTIONS = (96, 192, 384, 768)
_SCORE_SHARES = (0.35, 0.55)
_LENGTH_WEIGHTS = (0.02, 0.1, 0.5)
_MOVING_ROWS = (3, 10, 40, 160)
# With this power of their variance as weights, weak directions fade and are not just cut off.
_EMPHASIS = 0.25
# More directions and rows cost time, and emphasis and scores favour the known classes over any that
# are added later. So each has to cut the loss by this share, and by this much more.
_LEAST_GAIN = 0.01
_LEAST_DIFFERENCE = 0.002
# A gain is clear at this many standard errors. By chance that happens once in about 160 fits.
_CLEAR_ERRORS = 2.5
# Rows are a table if plain neighbours have less than this share of the loss. Where nothing is to be
# learned, as in pure noise, they lead by about a tenth, but the recipe for tables does worse still.
_TABLE_LOSS_SHARE = 0.7


def best_trial(trials: Trials, bar: tqdm) -> Trial:
    """Returns the trial of the best settings."""

    def tried(settings: Settings) -> Trial:
        bar.update()
        return trials.run(settings)

    def improved(
        best: Trial,
        name: str,
        values: Iterable[float],
        is_better: Callable[[Trial, Trial], bool] = _pays,
    ) -> Trial:
        for value in values:
            trial = tried(best.settings._replace(**{name: value}))  # type: ignore[arg-type]
            if not is_better(trial, best):
                break
            best = trial
        return best

    radii = _radii(trials.rows)
    best = tried(Settings(radii[0], _DIRECTIONS[0]))
    # An encoder's lengths mostly mean nothing, and users may change them. So chance is not enough.
    if trials.log_lengths.std() > EQUAL_LENGTHS:
        best = improved(best, "length_weight", _LENGTH_WEIGHTS, _is_clearly_better)
    num_components = trials.rows.x.shape[1]
    best = improved(best, "directions", [n for n in _DIRECTIONS[1:] if n // 2 < num_components])

    emphasised = tried(best.settings._replace(emphasis=_EMPHASIS))
    # Emphasis and scores often pay only together, so the pair is tried even if emphasis does not.
    scored = improved(emphasised, "score_share", _SCORE_SHARES)
    best = scored if _pays(scored, best) else improved(best, "score_share", _SCORE_SHARES)
    return improved(best, "radius", radii[1:])


def loses_signal(best: Trial, plain: Trial) -> bool:
    """Returns whether plain nearest neighbours see much that the best metric does not."""
    is_far_better = plain.start.loss < _TABLE_LOSS_SHARE * best.start.loss
    return is_far_better and _is_clearly_better(plain, best)


def _is_clearly_better(trial: Trial, other: Trial) -> bool:
    """Returns whether a trial pays, by more than the noise in the rows' paired losses."""
    if not _pays(trial, other):
        return False
    gains = other.row_losses() - trial.row_losses()
    return bool(gains.mean() > _CLEAR_ERRORS * gains.std() / np.sqrt(max(len(gains) - 1, 1)))


def _pays(trial: Trial, other: Trial) -> bool:
    return trial.start.loss < (1 - _LEAST_GAIN) * other.start.loss - _LEAST_DIFFERENCE


def _radii(rows: TrainingRows) -> list[float]:
    """Returns the radii at which about `_MOVING_ROWS` move."""
    sizes = np.bincount(rows.labels)
    usual_size = np.square(sizes).sum() / sizes.sum()  # That of a random row's class.
    return np.unique(radius_that_moves(np.array(_MOVING_ROWS) / usual_size)).tolist()
